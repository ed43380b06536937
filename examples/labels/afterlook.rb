# Labels each Active Record write with the request's user.
#
# Copy this file to config/initializers/, create the table in a migration:
#
#   create_table(:afterlook_context) { |t| t.string :user; t.string :program }
#
# and add to ApplicationController:
#
#   before_action { Afterlook::Current.label = [current_user&.email || "anonymous", "#{controller_name}##{action_name}"] }
require "active_record/connection_adapters/sqlite3_adapter"

module Afterlook
  # Rails clears this after each request and job.
  class Current < ActiveSupport::CurrentAttributes
    attribute :label
  end

  WRITE = %r{\A(\s|/\*.*?\*/)*(WITH\b.*\b)?(INSERT|UPDATE|DELETE|REPLACE)\b}im

  module Labels
    %i[execute exec_query exec_insert exec_insert_all exec_update exec_delete].each do |name|
      define_method(name) do |sql, *args, **options, &block|
        label = Current.label
        return super(sql, *args, **options, &block) unless label && WRITE.match?(sql.b)

        # A label counts only in the transaction of the write, and update_all and its kin open none.
        Current.set(label: nil) do
          transaction do
            execute("INSERT INTO afterlook_context(user, program) VALUES(#{quote(label[0])}, #{quote(label[1])})")
            execute("DELETE FROM afterlook_context WHERE id < last_insert_rowid()")
            super(sql, *args, **options, &block)
          end
        end
      end
    end
  end

  ActiveRecord::ConnectionAdapters::SQLite3Adapter.prepend(Labels)
end
