package main

import (
	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/verify"
	"afterlook/internal/cli/source"
	"afterlook/internal/cli/tool"
)

func verifyCommand() *cli.Command {
	return &cli.Command{
		Name: "verify", Usage: "check every dump, segment and link, and print what can be recovered",
		Description: "It changes nothing. --deep needs room in $TMPDIR for two copies of the largest area, or for a quarter of all of them.",
		Flags: append(source.Flags(),
			&cli.BoolFlag{Name: "deep", Usage: "also rehearse a rebuild, and check the shadows and the live areas"}),
		Action: func(c *cli.Context) error {
			if err := tool.NoOperands(c); err != nil {
				return err
			}
			src, err := source.Open(c)
			if err != nil {
				return err
			}
			return verify.Run(tool.Say, src, c.Bool("deep"), account())
		},
	}
}
