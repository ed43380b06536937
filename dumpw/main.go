// Dumpw writes a dump: the areas as they stand at one serial.
package main

import (
	"github.com/urfave/cli/v2"

	"afterlook/formats/dump"
	"afterlook/internal/base/fault"
	"afterlook/internal/cli/tool"
	"afterlook/internal/dump/backup"
	"afterlook/internal/store"
)

func main() {
	tool.Main(tool.Tool{
		App: &cli.App{
			Name:      "dumpw",
			Usage:     "write a dump of a database's areas",
			UsageText: "dumpw [--incremental|--accumulated] [--area AREA]... [-o FILE|-]",
			Description: "Logs pending changes, then dumps the areas as they stand at that serial, while the application goes on writing.\n" +
				"An area with no earlier dump in the catalogue to build on is dumped in full.",
			Flags: []cli.Flag{
				&cli.BoolFlag{Name: "incremental", Usage: "dump only the changes since each area's last dump"},
				&cli.BoolFlag{Name: "accumulated", Aliases: []string{"differential"}, Usage: "dump only the changes since each area's last full dump"},
				&cli.StringSliceFlag{Name: "area", TakesFile: true, KeepSpace: true, Usage: "dump only `AREA`"},
				&cli.StringFlag{Name: "output", Aliases: []string{"o"}, TakesFile: true,
					Usage: "write to `FILE`, into a directory, or with - to standard output, and not into the catalogue"},
			},
			Action: run,
		},
		Examples: []string{
			"dumpw",
			"dumpw -q --incremental",
			"dumpw --area shop.db -o shop.dump",
			"dumpw -o - | ssh spare dumpr --to copy -",
		},
	})
}

func run(c *cli.Context) error {
	if c.NArg() > 0 {
		return fault.Usagef("unexpected operand %q; name an area with --area, or a file to write with -o", c.Args().First())
	}
	if err := tool.Exclusive(c, "incremental", "accumulated"); err != nil {
		return err
	}
	o := backup.Options{Kind: dump.Full, Areas: c.StringSlice("area"), Output: c.String("output")}
	if c.IsSet("output") && o.Output == "" {
		return fault.Usagef("-o needs the name of a file, or - for standard output")
	}
	if c.Bool("incremental") {
		o.Kind = dump.Incremental
	} else if c.Bool("accumulated") {
		o.Kind = dump.Accumulated
	}
	db, err := store.Open(tool.Say, tool.Root(c))
	if err != nil {
		return err
	}
	return backup.Run(db, o)
}
