package main

import (
	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/prune"
	"afterlook/internal/base/duration"
	"afterlook/internal/base/fault"
	"afterlook/internal/cli/source"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store"
)

func pruneCommand() *cli.Command {
	return &cli.Command{
		Name: "prune", Usage: "verify the dumps and trail that stay, then remove the older ones",
		Description: "With both limits, whatever either asks for stays. With neither, those from ctlfile set apply.",
		Flags: []cli.Flag{
			&cli.IntFlag{Name: "keep-dumps", Usage: "keep each area's newest `N` full dumps, and everything after them", DefaultText: "none"},
			&cli.StringFlag{Name: "keep-for", Usage: "keep every point of the last `AGE` recoverable, such as 36h, 30d or 2w"},
			&cli.BoolFlag{Name: "dry-run", Aliases: []string{"n"}, Usage: "verify, and list what would go"},
			&cli.StringFlag{Name: "archive", TakesFile: true, Usage: "prune the archive at `LOCATION`, and not the database's own store"},
			source.IdentityFlag(),
		},
		Action: withDB(noOperands(runPrune)),
	}
}

func runPrune(c *cli.Context, db *store.DB) (err error) {
	o := prune.Options{DryRun: c.Bool("dry-run"), Out: account()}
	if o.DryRun {
		o.Out = tool.Report
	}
	if o.Policy, err = prunePolicy(c); err != nil {
		return err
	}
	if c.IsSet("archive") {
		if o.Archive, err = source.OpenArchive(c, c.String("archive")); err != nil {
			return err
		}
	} else if c.IsSet("identity") {
		return fault.Usagef("--identity is for pruning an archive; name one with --archive")
	}
	return prune.Run(db, o)
}

func prunePolicy(c *cli.Context) (p prune.Policy, err error) {
	if p.Dumps = c.Int("keep-dumps"); c.IsSet("keep-dumps") && p.Dumps < 1 {
		return p, fault.Usagef("--keep-dumps must be at least 1")
	}
	if !c.IsSet("keep-for") {
		return p, nil
	}
	if p.For, err = duration.ParseRetention(c.String("keep-for")); err == nil && p.For == 0 {
		return p, fault.Usagef("--keep-for needs a length above zero, such as 36h, 30d or 2w")
	}
	return p, err
}
