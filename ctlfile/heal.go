package main

import (
	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/archives"
	"afterlook/internal/cli/source"
	"afterlook/internal/store"
)

func healCommand() *cli.Command {
	return &cli.Command{
		Name:  "heal",
		Usage: "replace damaged or missing segments and dumps with an archive's copies",
		Flags: append(source.Flags(), &cli.BoolFlag{Name: "dry-run", Usage: "say what would be healed, and change nothing"}),
		Action: withDB(noOperands(func(c *cli.Context, db *store.DB) error {
			sources, err := source.OpenArchives(c, db)
			if err != nil {
				return err
			}
			return archives.Heal(db, sources, c.Bool("dry-run"))
		})),
	}
}
