// Applylog applies a stream of records to files, or undoes it.
package main

import (
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"afterlook/internal/apply"
	"afterlook/internal/base/duration"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/tally"
	"afterlook/internal/cli/tool"
)

func main() {
	tool.Main(tool.Tool{
		App: &cli.App{
			Name:      "applylog",
			Usage:     "apply a stream of records to files, or undo it",
			UsageText: "applylog [--to DIR] [--undo] [OPTION...] < STREAM\napplylog [--to DIR] --resume",
			Description: "Works on the restored copy in --to DIR, or else on the database's own areas.\n" +
				"An unfiltered stream takes a copy or a recovering area to the exact bytes, by pages. Anything else goes by rows:\n" +
				"each is checked against its record, all areas change or none does, and a change to live areas is logged.",
			Flags: []cli.Flag{
				&cli.StringFlag{Name: "to", TakesFile: true, Usage: "work on the copy that dumpr restored in `DIR`"},
				&cli.BoolFlag{Name: "undo", Usage: "take the stream's changes back, newest first"},
				&cli.BoolFlag{Name: "rows", Usage: "go by rows even where pages would do"},
				&cli.BoolFlag{Name: "again", Usage: "do not skip the serials that the target already holds, as to redo what was undone"},
				&cli.BoolFlag{Name: "dry-run", Aliases: []string{"n"}, Usage: "print the changes and conflicts, and change nothing"},
				&cli.StringFlag{Name: "on-conflict", Value: string(tally.Stop), Usage: "where a row is not as its record expects, `POLICY`: stop, skip or force"},
				&cli.StringSliceFlag{Name: "keep-later", Usage: "undo `[TABLE.]COLUMN` only where it is unchanged since, with no conflict elsewhere; for updated_at and its kin"},
				&cli.StringSliceFlag{Name: "fill", Usage: "give rows that never had a NOT NULL column this value: `TABLE.COLUMN=VALUE`"},
				&cli.StringFlag{Name: "format", Usage: "with `sql`, change nothing, and print one guarded transaction for the application to run"},
				&cli.BoolFlag{Name: "allow-shared", Usage: "undo work that may be someone else's, because they had the file open during the run"},
				&cli.BoolFlag{Name: "all", Usage: "undo an unfiltered, unbounded stream on live areas: their whole history"},
				&cli.StringFlag{Name: "as", Usage: "log the change under `USER` (default: a hand-written stream's user, else applylog)"},
				&cli.StringFlag{Name: "max-lock", Usage: "check everything first, then commit in slices that each hold the write lock no longer than `DURATION`; not all-or-nothing"},
				&cli.BoolFlag{Name: "resume", Usage: "read no stream; only complete an apply that was interrupted, if there is one"},
			},
			Action: run,
		},
		Elsewhere: map[string]string{
			"since": "it applies the whole stream, so cut that with auditcat --since",
			"until": "it applies the whole stream, so cut that with auditcat --until",
			"user":  "select with auditfilter --user, or log the change under a name with --as",
			"force": "to overwrite rows that have changed since, use --on-conflict force",
		},
		Examples: []string{
			"auditcat | auditfilter --user bob | applylog --undo --dry-run",
			"auditcat | auditfilter --user bob | applylog --undo",
			"auditcat | auditfilter --run 7 | applylog --undo --max-lock 200ms",
			"dumpr --to was --until 10:42 && auditcat --until 10:42 | applylog --to was",
			"auditcat --for standby | applylog --to standby",
			"dumpr && auditcat | auditfilter --user bob | applylog",
			"applylog --as dba < patch.json",
		},
	})
}

func run(c *cli.Context) error {
	o, err := options(c)
	switch {
	case err != nil:
		return err
	case c.Bool("resume"):
		return apply.Resume(tool.Say, o)
	case term.IsTerminal(int(os.Stdin.Fd())):
		return fault.Usagef("it reads a stream on standard input, as in: auditcat | auditfilter --user NAME | applylog --undo")
	}
	return apply.Run(tool.Say, os.Stdin, o)
}

func options(c *cli.Context) (apply.Options, error) {
	o := apply.Options{
		Root: tool.Root(c), To: c.String("to"), As: c.String("as"), OnConflict: tally.Policy(c.String("on-conflict")),
		Undo: c.Bool("undo"), Rows: c.Bool("rows"), Again: c.Bool("again"), DryRun: c.Bool("dry-run"),
		AllowShared: c.Bool("allow-shared"), All: c.Bool("all"), Preview: os.Stdout,
		KeepLater: c.StringSlice("keep-later"), Fill: c.StringSlice("fill"), SQL: c.IsSet("format"),
	}
	o.DryRun = o.DryRun || o.SQL
	if o.SQL && !strings.EqualFold(c.String("format"), "sql") {
		return o, fault.Usagef("--format takes only sql, not %q; to see a stream in another format, use auditfilter --format", c.String("format"))
	}
	if c.NArg() > 0 {
		return o, fault.Usagef("unexpected operand %q; give the stream on standard input, as in: applylog < FILE", c.Args().First())
	}
	if !slices.Contains([]tally.Policy{tally.Stop, tally.Skip, tally.Force}, o.OnConflict) {
		return o, fault.Usagef("--on-conflict takes stop, skip or force, not %q", o.OnConflict)
	}
	for _, name := range []string{"to", "as"} {
		if c.IsSet(name) && c.String(name) == "" {
			return o, fault.Usagef("--%s is empty", name)
		}
	}
	for _, name := range []string{"all", "allow-shared", "keep-later"} {
		if c.IsSet(name) && !o.Undo {
			return o, fault.Usagef("--%s goes with --undo", name)
		}
	}
	for _, pair := range [][2]string{{"to", "as"}, {"undo", "again"}, {"format", "dry-run"}, {"format", "as"}, {"resume", "format"}, {"resume", "fill"},
		{"max-lock", "to"}, {"max-lock", "format"},
		{"resume", "undo"}, {"resume", "rows"}, {"resume", "again"}, {"resume", "dry-run"}, {"resume", "as"}} {
		if err := tool.Exclusive(c, pair[:]...); err != nil {
			return o, err
		}
	}
	if c.IsSet("max-lock") {
		err := parseMaxLock(&o, c.String("max-lock"))
		return o, err
	}
	return o, nil
}

func parseMaxLock(o *apply.Options, text string) (err error) {
	if o.MaxLock, err = duration.Parse(text); err != nil {
		return fault.Usagef("--max-lock: %w", err)
	} else if o.MaxLock <= 0 {
		return fault.Usagef("--max-lock needs a time above zero, such as 200ms")
	}
	duration.Explain(tool.Say, "--max-lock", text)
	return nil
}
