package main

import (
	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/status"
	"afterlook/internal/base/fault"
	"afterlook/internal/cli/source"
	"afterlook/internal/cli/tool"
)

func listCommand() *cli.Command {
	return &cli.Command{
		Name: "list", Usage: "list the dumps, segments, marks, runs or events", ArgsUsage: "dumps|segments|marks|runs|events",
		Flags: append(source.Flags(), &cli.BoolFlag{Name: "json", Usage: "print a JSON array"}),
		Action: func(c *cli.Context) error {
			if c.NArg() != 1 {
				return fault.Usagef("name one thing to list: dumps, segments, marks, runs or events")
			}
			src, err := source.Open(c)
			if err != nil {
				return err
			}
			return status.List(tool.Say, src, c.Args().First(), c.Bool("json"), tool.Report)
		},
	}
}
