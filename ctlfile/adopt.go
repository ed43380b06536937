package main

import (
	"github.com/urfave/cli/v2"

	"afterlook/internal/capture/writer"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store"
)

func adoptCommand() *cli.Command {
	return &cli.Command{
		Name: "adopt", Usage: "make this moved control directory the owner of its store and archives, shutting the original out",
		Action: withDB(noOperands(func(_ *cli.Context, db *store.DB) error {
			if err := writer.Adopt(db); err != nil {
				return err
			}
			tool.Say.Info("%s now owns its store and archives", db.Path())
			return nil
		})),
	}
}
