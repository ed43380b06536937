package main

import (
	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/config"
	"afterlook/internal/base/fault"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store"
)

func kindFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "kind", Usage: "the files' `KIND`: sqlite, file, csv, tsv, jsonl or fixed (default: sqlite or file, by their contents)"},
		&cli.StringSliceFlag{Name: "key", Usage: "the `COLUMNS` that identify a record, such as id or shop,sku; for fixed, bytes such as 1-8"},
		&cli.IntFlag{Name: "length", Usage: "each fixed record has `N` bytes", DefaultText: "none"},
		&cli.StringFlag{Name: "encoding", Usage: "the code `PAGE` of a csv or jsonl file that is not Unicode, such as cp1251 (default: cp1252)"},
		&cli.StringFlag{Name: "separator", Usage: "the `CHARACTER` between a csv file's fields, such as ';' or tab (default: found from the file)"},
		&cli.BoolFlag{Name: "no-header", Usage: "the csv file has no header: its columns are 1, 2, 3..."},
		&cli.BoolFlag{Name: "no-quotes", Usage: "a quote in the csv or tsv file is an ordinary character"},
		&cli.StringSliceFlag{Name: "watch", Usage: "make each file that matches `PATTERN`, such as 'tenants/*.db', an area, now and later; retire those that are deleted"},
	}
}

func choice(c *cli.Context) config.Choice {
	given := func(name string) *bool {
		if !c.IsSet(name) {
			return nil
		}
		return new(c.Bool(name))
	}
	return config.Choice{Kind: c.String("kind"), Keys: c.StringSlice("key"), Length: c.Int("length"),
		Encoding: c.String("encoding"), Separator: c.String("separator"), NoHeader: given("no-header"), NoQuotes: given("no-quotes"), Watch: c.StringSlice("watch")}
}

func initCommand() *cli.Command {
	return &cli.Command{
		Name: "init", Usage: "make a database here, with these files as its areas", ArgsUsage: "[FILE|DIR...]",
		Flags: append(kindFlags(), &cli.StringFlag{Name: "store", TakesFile: true, Usage: "keep the trail and dumps in `DIR`, such as on another disk"}),
		Action: func(c *cli.Context) error {
			for _, flag := range kindFlags() {
				if name := flag.Names()[0]; c.NArg() == 0 && !c.IsSet("watch") && c.IsSet(name) {
					return fault.Usagef("--%s describes files; name some", name)
				}
			}
			return config.Init(tool.Say, tool.Root(c), c.String("store"), c.Args().Slice(), choice(c))
		},
	}
}

func addCommand() *cli.Command {
	return &cli.Command{
		Name: "add", Usage: "make files areas, and log their contents", ArgsUsage: "FILE|DIR...", Flags: kindFlags(),
		Action: withDB(func(c *cli.Context, db *store.DB) error {
			if c.NArg() == 0 && !c.IsSet("watch") {
				return fault.Usagef("name the files to add")
			}
			return config.Add(db, c.Args().Slice(), choice(c))
		}),
	}
}

func areaCommand(name, usage string, do func(*store.DB, []string) error) *cli.Command {
	return &cli.Command{
		Name: name, Usage: usage, ArgsUsage: "AREA...",
		Action: withDB(func(c *cli.Context, db *store.DB) error {
			if c.NArg() == 0 {
				return fault.Usagef("name an area: ctlfile %s AREA", name)
			}
			return do(db, c.Args().Slice())
		}),
	}
}

func removeCommand() *cli.Command {
	command := areaCommand("remove", "take an area out of the database; its file and history stay", config.Remove)
	command.Flags = []cli.Flag{&cli.StringSliceFlag{Name: "watch", Usage: "first stop watching `PATTERN`, or pointing out the new files of a directory; its areas stay"}}
	removeAreas := command.Action
	command.Action = withDB(func(c *cli.Context, db *store.DB) error {
		if c.IsSet("watch") {
			if err := config.Unwatch(db, c.StringSlice("watch")); err != nil || c.NArg() == 0 {
				return err
			}
		}
		return removeAreas(c)
	})
	return command
}
