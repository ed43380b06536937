// Auditfilter selects records from a stream.
package main

import (
	"os"
	"slices"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/cli/flags"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store/point"
	"afterlook/internal/stream/render"
)

func main() {
	tool.Main(tool.Tool{
		App: &cli.App{
			Name:  "auditfilter",
			Usage: "select records from a stream",
			Description: "It reads MessagePack or JSON on standard input. A repeated flag is OR; different flags are AND.\n" +
				"EXPR is written as in SQL, or in the Expr language. It can use before.COLUMN, after.COLUMN, key, user,\n" +
				"program, process, login, attribution, run, serial, time, area, table and op.\n\n" + point.Help,
			Flags:  slices.Concat(flags.Selection(), flags.Output()),
			Action: run,
		},
		Examples: []string{
			"auditcat | auditfilter --user bob --format text",
			"auditcat | auditfilter --table orders --key 1042",
			"auditcat | auditfilter --table item --where 'after.price < before.price / 2'",
			"auditcat | auditfilter --where \"after.status IN ('paid', 'packed') AND after.total IS NULL\"",
			"auditcat | auditfilter --table orders --key 7 --blame",
			"auditcat --since 9:00 | auditfilter --net",
			"auditcat | auditfilter --process purge.py --only-column price | applylog --undo",
			"auditcat | auditfilter --run 7 --with-dependents | applylog --undo",
		},
		Pager: true,
	})
}

func run(c *cli.Context) error {
	if c.NArg() > 0 && !slices.Equal(c.Args().Slice(), []string{"-"}) {
		return fault.Usagef("unexpected operand %q; to filter a file, run auditcat %s | auditfilter", c.Args().First(), say.Word(c.Args().First()))
	}
	selection, err := flags.ParseSelection(c)
	if err != nil {
		return err
	}
	options, err := flags.ParseOutput(c)
	if err != nil {
		return err
	}
	if c.Bool("blame") && !c.IsSet("format") {
		options.Format = render.Text
	}
	if term.IsTerminal(int(os.Stdin.Fd())) {
		return fault.Usagef("standard input is a terminal; pipe a stream in, as in auditcat | auditfilter --user bob")
	}
	return selection.Run(os.Stdin, os.Stdout, options, tool.Root(c))
}
