package main

import (
	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/archives"
	"afterlook/internal/base/fault"
	"afterlook/internal/cli/source"
	"afterlook/internal/cli/tool"
)

func recoverCommand() *cli.Command {
	return &cli.Command{
		Name:  "recover",
		Usage: "make a control directory here from an archive or a store, and carry on its history",
		Description: "The new control directory takes the archives over, and the old one can no longer write to them.\n" +
			"To read an archive without that, use dumpr --from and auditcat --from.",
		Flags: append(source.Flags(), &cli.StringFlag{Name: "store", TakesFile: true, Usage: "keep trail/ and dumps/ in `DIR`"}),
		Action: func(c *cli.Context) error {
			if err := tool.NoOperands(c); err != nil {
				return err
			}
			if !c.IsSet("from") {
				return fault.Usagef("name the archive with --from LOCATION")
			}
			from, err := source.OpenArchive(c, c.String("from"))
			if err != nil {
				return err
			}
			if err := archives.Recover(c.Context, tool.Say, tool.Root(c), c.String("store"), from); err != nil {
				return err
			}
			return archives.Advise(tool.Say, tool.Root(c))
		},
	}
}
