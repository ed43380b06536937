package main

import (
	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/config"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store"
)

func setCommand() *cli.Command {
	return &cli.Command{
		Name: "set", Usage: "show the settings, show one, or change some", ArgsUsage: "[NAME [VALUE] | NAME=VALUE...]",
		Description: config.SettingsHelp(),
		Action: withDB(func(c *cli.Context, db *store.DB) error {
			return config.Set(db, c.Args().Slice(), tool.Report)
		}),
	}
}
