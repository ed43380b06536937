package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"afterlook/internal/apply/history"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store"
)

func restartCommand() *cli.Command {
	return &cli.Command{
		Name: "restart", Usage: "print a batch job's last restart value that is committed and not undone", ArgsUsage: "NAME",
		Description: "NAME is the user or the program of the job's transactions, or of its run.\n" +
			"If the job has no such value, nothing is printed and the status is 0: it starts from the beginning.",
		Action: withDB(func(c *cli.Context, db *store.DB) error {
			name := c.Args().First()
			if c.NArg() != 1 || name == "" {
				return fault.Usagef("name one user or program: ctlfile restart NAME")
			}
			value, err := history.LastRestart(db, name)
			if err != nil {
				return err
			}
			if value == "" {
				tool.Say.Info("%s has no restart value", say.Word(name))
				return nil
			}
			_, err = fmt.Fprintln(tool.Report, value)
			return err
		}),
	}
}
