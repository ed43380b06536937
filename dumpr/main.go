// Dumpr reads dumps: it restores areas from them, or checks, lists or copies them.
package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/urfave/cli/v2"

	"afterlook/internal/base/fault"
	"afterlook/internal/cli/flags"
	"afterlook/internal/cli/source"
	"afterlook/internal/cli/tool"
	"afterlook/internal/dump/repair"
	"afterlook/internal/dump/restore"
	"afterlook/internal/store"
	"afterlook/internal/store/point"
)

func main() {
	tool.Main(tool.Tool{
		App: &cli.App{
			Name:      "dumpr",
			Usage:     "restore areas to a point, or check, list or copy the dumps",
			UsageText: "dumpr [--to DIR | --verify | --repair | --adopt | --records | --list | --copy DIR] [--at POINT | --until POINT] [--area AREA]... [--force] [FILE...|-]",
			Description: "With --at, gives the exact state at POINT, from the dumps and the trail. Without it, gives each area\n" +
				"as its newest sound chain of dumps has it; follow that with auditcat | applylog.\n" +
				"Without --to, restores in place the areas that are missing, or those named.\n\n" + point.Help,
			Flags:  slices.Concat(ownFlags(), source.Flags(), flags.Output()),
			Action: run,
		},
		Examples: []string{
			"dumpr --at now",
			"dumpr --at 10:42 --to was",
			"dumpr --at before-migration --force --area shop.db",
			"dumpr --at now --from s3://backups/shop --identity key.txt --to copy",
			"dumpr --verify shop.dump",
			"dumpr --repair --area shop.db",
			"dumpr --adopt --to snap && auditcat --for snap | applylog --to snap",
			"dumpr --records --at yesterday | auditfilter --table orders --format csv",
		},
	})
}

func ownFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "to", TakesFile: true, Usage: "restore into `DIR`"},
		&cli.StringFlag{Name: "at", Usage: "give the exact state at `POINT`; in place, the areas are then live"},
		&cli.StringFlag{Name: "until", Usage: "use dumps from `POINT` or before, and none of the trail"},
		&cli.StringSliceFlag{Name: "area", TakesFile: true, KeepSpace: true, Usage: "read only `AREA`"},
		&cli.BoolFlag{Name: "force", Usage: "move files that are in the way aside; with --repair, take every difference from the trail for damage"},
		&cli.BoolFlag{Name: "verify", Usage: "check the dumps, and write nothing"},
		&cli.BoolFlag{Name: "repair", Usage: "rewrite only the damaged pages of live areas"},
		&cli.BoolFlag{Name: "adopt", Usage: "restore nothing; match the files that another backup gave to a serial, so that applylog can roll them forward"},
		&cli.BoolFlag{Name: "records", Usage: "emit the rows as a stream of inserts"},
		&cli.BoolFlag{Name: "list", Usage: "print what each dump holds"},
		&cli.BoolFlag{Name: "json", Usage: "with --list, print JSON"},
		&cli.StringFlag{Name: "copy", TakesFile: true, Usage: "copy the dumps themselves into `DIR`, and check the copies"},
	}
}

func checkUsage(c *cli.Context) error {
	for _, names := range [][]string{
		{"to", "verify", "repair", "records", "list", "copy"},
		{"adopt", "force", "verify", "records", "list", "copy"},
		{"at", "adopt", "repair", "verify", "list", "copy"},
		{"at", "until", "repair"},
	} {
		if err := tool.Exclusive(c, names...); err != nil {
			return err
		}
	}
	needs := [][2]string{{"json", "list"}, {"identity", "from"}, {"endpoint", "from"}, {"instance-credentials", "from"}}
	for _, flag := range flags.Output() {
		needs = append(needs, [2]string{flag.Names()[0], "records"})
	}
	for _, pair := range needs {
		if c.IsSet(pair[0]) && !c.IsSet(pair[1]) {
			return fault.Usagef("--%s goes only with --%s", pair[0], pair[1])
		}
	}
	// An unset shell variable must not turn a copy into a restore in place, or an old point into the newest.
	for _, name := range []string{"to", "copy", "until", "at"} {
		if c.IsSet(name) && c.String(name) == "" {
			return fault.Usagef("--%s is empty", name)
		}
	}
	if c.Bool("repair") || c.Bool("adopt") {
		return tool.NoOperands(c)
	}
	return nil
}

func run(c *cli.Context) error {
	if err := checkUsage(c); err != nil {
		return err
	}
	if c.Bool("force") && !c.IsSet("to") {
		if err := store.RefuseDoubt(tool.Root(c), c.StringSlice("area")); err != nil {
			return err
		}
	}
	if c.Bool("repair") {
		return runRepair(c)
	}
	if c.Bool("adopt") {
		return runAdopt(c)
	}
	format, err := flags.ParseOutput(c)
	if err != nil {
		return err
	}
	s, err := restore.Select(tool.Say, restore.Request{
		Source: func() (store.Source, error) { return source.Open(c) },
		Files:  c.Args().Slice(), Areas: c.StringSlice("area"),
		Until: cmp.Or(c.String("at"), c.String("until")), Exact: c.IsSet("at"),
	})
	if err != nil {
		return err
	}
	defer s.Close()
	switch {
	case c.Bool("verify"):
		return s.Verify()
	case c.Bool("records"):
		return tool.Paged(s.Records(os.Stdout, format))
	case c.Bool("list"):
		return tool.Paged(s.List(os.Stdout, c.Bool("json")))
	case c.IsSet("copy"):
		return s.Copy(c.String("copy"))
	case c.IsSet("to"):
		return s.To(c.String("to"), c.Bool("force"))
	}
	db, err := store.Open(tool.Say, tool.Root(c))
	if errors.Is(err, store.ErrNoDatabase) {
		return fmt.Errorf("there is %w here to restore in place; name a directory with --to DIR, or bring the database back first with ctlfile recover", store.ErrNoDatabase)
	} else if err != nil {
		return err
	}
	return s.InPlace(db, c.Bool("force"))
}

func runRepair(c *cli.Context) error {
	db, err := store.Open(tool.Say, tool.Root(c))
	if err != nil {
		return err
	}
	from, err := source.Open(c)
	if err != nil {
		return err
	}
	return repair.Run(db, repair.Options{Areas: c.StringSlice("area"), From: from, Force: c.Bool("force")})
}
