package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/archives"
	"afterlook/internal/base/fault"
	"afterlook/internal/cli/source"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store"
)

func archiveCommand() *cli.Command {
	return &cli.Command{
		Name:  "archive",
		Usage: "keep copies of the trail and dumps in directories or on S3",
		Subcommands: []*cli.Command{
			{
				Name: "add", ArgsUsage: "LOCATION",
				Usage: "ship to a directory or s3://BUCKET/PREFIX from now on, starting with what there is",
				Flags: slices.Concat([]cli.Flag{
					&cli.StringSliceFlag{Name: "recipient", Usage: "encrypt everything to the age public key `AGE_KEY`"},
				}, source.BucketFlags()),
				Action: onOneArchive(func(c *cli.Context, db *store.DB) error {
					typed := source.Typed(c, c.Args().First())
					typed.Recipients = c.StringSlice("recipient")
					return archives.Add(c.Context, db, typed)
				}),
			},
			{
				Name: "remove", ArgsUsage: "LOCATION",
				Usage:  "stop shipping to an archive, and leave what it holds",
				Action: onOneArchive(func(c *cli.Context, db *store.DB) error { return archives.Remove(db, c.Args().First()) }),
			},
			{
				Name:  "list",
				Usage: "show each archive and how far behind it is",
				Flags: []cli.Flag{&cli.BoolFlag{Name: "json", Usage: "print JSON"}},
				Action: withDB(noOperands(func(c *cli.Context, db *store.DB) error {
					return archives.List(tool.Report, db, c.Bool("json"))
				})),
			},
			{
				Name: "sync", ArgsUsage: "[LOCATION...]",
				Usage:  "ship whatever the archives lack",
				Action: withDB(func(c *cli.Context, db *store.DB) error { return archives.Sync(c.Context, db, c.Args().Slice()) }),
			},
		},
	}
}

func onOneArchive(run dbAction) cli.ActionFunc {
	return func(c *cli.Context) error {
		if c.NArg() != 1 {
			return fault.Usagef("name one archive: a directory, or s3://BUCKET/PREFIX")
		}
		return withDB(run)(c)
	}
}
