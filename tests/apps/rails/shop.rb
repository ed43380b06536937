# The steps of the story in apps_test.go.
require "logger"
require "active_record"
require_relative "afterlook"

ActiveRecord::Base.pluralize_table_names = false
ActiveRecord::Base.establish_connection(adapter: "sqlite3", database: "app.db", timeout: 60_000)
ActiveRecord::Migration.verbose = false

class Customer < ActiveRecord::Base; end
class Product < ActiveRecord::Base; end
class Sale < ActiveRecord::Base; end

def migrate(version)
  arguments = ActiveRecord.version < Gem::Version.new("7") ? [ActiveRecord::SchemaMigration] : []
  ActiveRecord::MigrationContext.new("migrate", *arguments).migrate(version)
rescue StandardError => e
  # A rebuild reads before it writes, so beside any other writer it can fail at once.
  e.message.include?("database is locked") ? retry : raise
end

# Each sale writes once in a transaction, and once under autocommit.
def serve
  Sale.columns
  %w[ann ben cyd].cycle.with_index do |user, sales|
    break File.write("sales", sales) if File.exist?("stop")

    Afterlook::Current.set(label: [user, "sales#create"]) do
      sale = Sale.create!(seller: "", product_id: 1)
      raise "a label disturbed the id or the count" unless Sale.where(id: sale.id).update_all(seller: user) == 1
    end
    sleep 0.02
  end
end

case ARGV.fetch(0)
when "setup" then migrate(1)
when "serve" then serve
when "reprice" then Product.find_each { |product| product.update!(price: 0) }
when "restock" then Product.find(2).update!(stock: 99)
when "purge" then Customer.where(id: ..10).delete_all
when "add_tier" then migrate(2)
when "drop_phone" then migrate(3)
else abort "no such step"
end
