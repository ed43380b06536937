class CreateTables < ActiveRecord::Migration[6.1]
  def change
    create_table(:customer) { |t| t.text :name, null: false; t.text :phone }
    create_table(:product) { |t| t.integer :price; t.integer :stock; t.datetime :updated_at, precision: 6 }
    create_table(:sale) { |t| t.text :seller; t.references :product, foreign_key: true }
    create_table(:afterlook_context) { |t| t.string :user; t.string :program }
  end
end
