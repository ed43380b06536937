// Auditw writes a database's audit trail.
package main

import (
	"strconv"

	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/run"
	"afterlook/internal/base/fault"
	"afterlook/internal/capture/witness/trap"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store"
)

func main() {
	trap.ListenIfAsked()
	tool.Main(tool.Tool{
		App: &cli.App{
			Name:  "auditw",
			Usage: "write the audit trail",
			UsageText: "auditw [--mark NAME] [--note TEXT]\n" +
				"auditw --follow\n" +
				"auditw --user USER [--exact] [--rollback-on-error] [--max-rows N] [--exclusive] -- COMMAND [ARG...]",
			Description: "Bare, it logs what has changed and exits. With --follow, it logs each commit until SIGTERM.\n" +
				"With a COMMAND, it follows while that runs, labels its commits as a run, and exits with its status.",
			Flags: []cli.Flag{
				&cli.BoolFlag{Name: "follow", Aliases: []string{"f"}, Usage: "log each commit until SIGTERM or SIGINT"},
				&cli.StringFlag{Name: "user", Aliases: []string{"u"}, Usage: "who runs the COMMAND, or makes the mark or note: any `NAME`"},
				&cli.StringFlag{Name: "program", Usage: "call the run's program `NAME` (default: the COMMAND's base name)"},
				&cli.BoolFlag{Name: "exact", Usage: "leave no commit shared, or refuse to start; without root, the COMMAND then cannot use sudo"},
				&cli.StringFlag{Name: "max-rows", Usage: "if the COMMAND changes more than `N` rows, stop it, undo it and exit 3"},
				&cli.BoolFlag{Name: "rollback-on-error", Usage: "if the COMMAND fails or is killed, undo all that it changed, unless any of that is shared"},
				&cli.BoolFlag{Name: "exclusive", Usage: "keep no database open during the run, so that it can leave WAL mode; its commits are logged as one"},
				&cli.StringFlag{Name: "mark", Usage: "log what has changed, and give that point a `NAME`"},
				&cli.StringFlag{Name: "note", Usage: "put `TEXT` in the trail, alone or with the mark or run"},
			},
			Action: write,
		},
		Examples: []string{
			"auditw --user bob -- sqlite3 shop.db < price-change.sql",
			"auditw --user nightly --rollback-on-error -- ./import.sh",
			"auditw --mark before-upgrade",
			"auditw --follow -q",
		},
	})
}

func write(c *cli.Context) error {
	o := run.Options{
		Command: c.Args().Slice(), User: c.String("user"), Program: c.String("program"), Mark: c.String("mark"), Note: c.String("note"),
		Follow: c.Bool("follow"), RollbackOnError: c.Bool("rollback-on-error"), Exclusive: c.Bool("exclusive"), Exact: c.Bool("exact"),
	}
	if c.IsSet("max-rows") {
		n, err := strconv.ParseUint(c.String("max-rows"), 10, 63)
		if err != nil {
			return fault.Usagef("--max-rows takes a whole number, in digits alone, not %q", c.String("max-rows"))
		}
		o.MaxRows = new(int64(n))
	}
	for _, name := range []string{"user", "program", "mark", "note"} {
		if c.IsSet(name) && c.String(name) == "" {
			return fault.Usagef("--%s is empty", name)
		}
	}
	if err := o.Check(); err != nil {
		return err
	}
	db, err := store.Open(tool.Say, tool.Root(c))
	if err != nil {
		return err
	}
	status, err := run.Write(db, o)
	if err == nil && status != 0 {
		return tool.Exit(status)
	}
	return err
}
