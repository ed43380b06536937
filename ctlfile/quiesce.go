package main

import (
	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/quiesce"
	"afterlook/internal/base/duration"
	"afterlook/internal/base/fault"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store"
)

func quiesceCommand() *cli.Command {
	return &cli.Command{
		Name: "quiesce", Usage: "hold writers off, log a mark, and run a snapshot command", ArgsUsage: "-- COMMAND [ARG...]",
		Description: "The command finds the point in $AFTERLOOK_SERIAL and $AFTERLOOK_MARK, and its exit status is ctlfile's.",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "timeout", Value: "30s", Usage: "wait at most `DURATION` for writers, then exit 5"},
			&cli.StringFlag{Name: "mark", Value: "quiesce", Usage: "call the mark `NAME`"},
		},
		Action: withDB(func(c *cli.Context, db *store.DB) error {
			if c.NArg() == 0 {
				return fault.Usagef("name the command to run: ctlfile quiesce -- COMMAND")
			}
			timeout, err := duration.Parse(c.String("timeout"))
			if err != nil {
				return err
			}
			duration.Explain(tool.Say, "--timeout", c.String("timeout"))
			status, err := quiesce.Run(db, c.Args().Slice(), c.String("mark"), timeout)
			if err == nil && status != 0 {
				return tool.Exit(status)
			}
			return err
		}),
	}
}
