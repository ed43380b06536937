// Auditsql runs SQL on a past state of a database, and on its trail.
package main

import (
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"afterlook/formats/record"
	"afterlook/internal/admin/query"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/cli/flags"
	"afterlook/internal/cli/source"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store/point"
	"afterlook/internal/stream/render"
)

func main() {
	tool.Main(tool.Tool{
		App: &cli.App{
			Name:      "auditsql",
			Usage:     "run SQL on a past state, or on the trail's row changes",
			UsageText: "auditsql [--at POINT] [--area AREA] [--attach NAME=POINT]... [--insert-into TABLE | --update TABLE] [--format FORMAT] [SQL]",
			Description: "Without SQL it reads standard input. It changes nothing, and takes no lock on the live file.\n" +
				"  main           the area at POINT; a bare table name is one of these\n" +
				"  now            the area at the head\n" +
				"  trail.changes  serial, time, user, program, run, attribution, process, area, tbl, op, key, before, after\n" +
				"The setting omit hides values from trail.changes, but not from the states.\n\n" + point.Help,
			Flags: slices.Concat([]cli.Flag{
				&cli.StringFlag{Name: "at", Usage: "read the area as it was at `POINT` (default: the head)"},
				&cli.StringFlag{Name: "area", TakesFile: true, Usage: "read `AREA` (default: the only SQLite area)"},
				&cli.StringSliceFlag{Name: "attach", Usage: "also read the area at another point, as `NAME=POINT`"},
				&cli.StringFlag{Name: "insert-into", Usage: "emit the result as inserts into `TABLE`, for applylog"},
				&cli.StringFlag{Name: "update", Usage: "emit the result as updates of `TABLE`, found by its key and guarded by their values in now"},
				&cli.StringFlag{Name: "format", Usage: "write `FORMAT`: text, csv or json (default: text); for changes, any of auditcat's"},
			}, source.Flags()),
			Action: run,
		},
		Examples: []string{
			"auditsql --at 10:42 'SELECT * FROM orders WHERE id = 7'",
			"auditsql --at yesterday 'SELECT * FROM orders EXCEPT SELECT * FROM now.orders'",
			`auditsql "SELECT time, user, after FROM trail.changes WHERE tbl = 'orders' AND key->>'id' = 7"`,
			"auditsql --at before-migration --update customer 'SELECT id, phone FROM customer' | applylog",
		},
		Elsewhere: map[string]string{"until": "name the point with --at", "since": "use WHERE on the serial or time of trail.changes"},
		Pager:     true,
	})
}

func run(c *cli.Context) error {
	r, err := request(c)
	if err != nil {
		return err
	}
	src, err := source.Open(c)
	if err != nil {
		return err
	}
	return query.Run(tool.Say, src, r)
}

func request(c *cli.Context) (r query.Request, err error) {
	if err := tool.Exclusive(c, "insert-into", "update"); err != nil {
		return r, err
	}
	// An unset shell variable must not turn a question about the past into one about the present.
	for _, name := range []string{"at", "area", "insert-into", "update"} {
		if c.IsSet(name) && c.String(name) == "" {
			return r, fault.Usagef("--%s is empty", name)
		}
	}
	r = query.Request{At: c.String("at"), Area: c.String("area"), Attach: c.StringSlice("attach"), Out: os.Stdout}
	switch {
	case c.IsSet("insert-into"):
		r.Op, r.Table = record.Insert, c.String("insert-into")
	case c.IsSet("update"):
		r.Op, r.Table = record.Update, c.String("update")
	}
	if r.Output, err = output(c, r.Op != ""); err != nil {
		return r, err
	}
	r.SQL, err = statements(c)
	return r, err
}

func output(c *cli.Context, changes bool) (render.Options, error) {
	if changes {
		return flags.ParseOutput(c)
	}
	o := render.Options{Format: render.Text}
	if c.IsSet("format") {
		o.Format = render.Format(strings.ToLower(c.String("format")))
	}
	if !slices.Contains([]render.Format{render.Text, render.CSV, render.JSON}, o.Format) {
		return o, fault.Usagef("a result is written as text, csv or json, not %q; for a stream of changes, use --insert-into or --update", c.String("format"))
	}
	return o, nil
}

func statements(c *cli.Context) (string, error) {
	switch {
	case c.NArg() > 1:
		return "", fault.Usagef("unexpected operand %q; put all the SQL in one pair of quotes, and name a database with --area", c.Args().Get(1))
	case c.NArg() == 1 && strings.HasSuffix(strings.ToLower(c.Args().First()), ".sql") && !strings.ContainsAny(c.Args().First(), " \n"):
		return "", fault.Usagef("the operand is SQL, and not a file; write: auditsql < %s", say.Word(c.Args().First()))
	case c.NArg() == 1 && c.Args().First() != "-":
		return c.Args().First(), nil
	case c.NArg() == 0 && term.IsTerminal(int(os.Stdin.Fd())):
		return "", fault.Usagef("give the SQL as the operand, or on standard input")
	}
	return query.Read(os.Stdin)
}
