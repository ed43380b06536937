package main

import (
	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/inspect"
	"afterlook/internal/base/fault"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store"
)

func inspectCommand() *cli.Command {
	return &cli.Command{
		Name: "inspect", Usage: "report an area's use of space, or decode one of its pages", ArgsUsage: "AREA",
		Flags: []cli.Flag{
			&cli.Int64Flag{Name: "page", Usage: "decode page `N`, counted from 1", DefaultText: "none"},
			&cli.BoolFlag{Name: "json", Usage: "print the report as JSON"},
		},
		Action: withDB(func(c *cli.Context, db *store.DB) error {
			if c.NArg() != 1 {
				return fault.Usagef("name one area, as in: ctlfile inspect shop.db")
			} else if err := tool.Exclusive(c, "page", "json"); err != nil {
				return err
			}
			options := inspect.Options{JSON: c.Bool("json")}
			if c.IsSet("page") {
				options.Page = new(c.Int64("page"))
			}
			return inspect.Run(db, c.Args().First(), options, tool.Report)
		}),
	}
}
