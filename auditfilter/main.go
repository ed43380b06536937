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
)

func main() {
	tool.Main(tool.Tool{
		App: &cli.App{
			Name:  "auditfilter",
			Usage: "select records from a stream",
			Description: "It reads MessagePack or JSON on standard input. A repeated flag is OR; different flags are AND.\n" +
				"EXPR can use before, after, key, user, program, run, serial, time, area, table and op.\n\n" + point.Help,
			Flags:  slices.Concat(flags.Selection(), flags.Output()),
			Action: run,
		},
		Examples: []string{
			"auditcat | auditfilter --user bob --format text",
			"auditcat | auditfilter --table orders --key 1042",
			"auditcat | auditfilter --table item --where 'after.price < before.price / 2'",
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
	if term.IsTerminal(int(os.Stdin.Fd())) {
		return fault.Usagef("standard input is a terminal; pipe a stream in, as in auditcat | auditfilter --user bob")
	}
	return selection.Run(os.Stdin, options.To(os.Stdout), tool.Root(c))
}
