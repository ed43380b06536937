package main

import (
	"io"

	"github.com/urfave/cli/v2"

	"afterlook/internal/cli/tool"
	"afterlook/internal/store"
)

// dbAction is a command's work on an open database.
type dbAction func(*cli.Context, *store.DB) error

// withDB is an action that needs the database.
func withDB(action dbAction) cli.ActionFunc {
	return func(c *cli.Context) error {
		db, err := store.Open(tool.Say, tool.Root(c))
		if err != nil {
			return err
		}
		return action(c, db)
	}
}

// noOperands refuses operands before it runs action.
func noOperands(action dbAction) dbAction {
	return func(c *cli.Context, db *store.DB) error {
		if err := tool.NoOperands(c); err != nil {
			return err
		}
		return action(c, db)
	}
}

// account is where a command that cron runs for its exit status says what it did.
func account() io.Writer {
	if tool.Say.Quiet {
		return io.Discard
	}
	return tool.Report
}
