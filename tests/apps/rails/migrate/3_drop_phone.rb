class DropPhone < ActiveRecord::Migration[6.1]
  def change
    remove_column :customer, :phone
  end
end
