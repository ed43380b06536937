class AddTier < ActiveRecord::Migration[6.1]
  def change
    add_column :customer, :tier, :integer, default: 1
    change_column_null :customer, :tier, false
  end
end
