// Auditw writes a database's audit trail.
package main

import (
	"slices"
	"strconv"

	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/run"
	"afterlook/internal/admin/service"
	"afterlook/internal/base/fault"
	"afterlook/internal/capture/witness/trap"
	"afterlook/internal/cli/source"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store"
)

// The flags, by what they go with.
var (
	runFlags = []cli.Flag{
		&cli.StringFlag{Name: "user", Aliases: []string{"u"}, Usage: "who runs the COMMAND, or makes the mark or note: any `NAME`"},
		&cli.StringFlag{Name: "program", Usage: "call the run's program `NAME` (default: the COMMAND's base name)"},
		&cli.BoolFlag{Name: "exact", Usage: "leave no commit shared, or refuse to start; without root, the COMMAND then cannot use sudo"},
		&cli.BoolFlag{Name: "rollback-on-error", Usage: "if the COMMAND fails or is killed, undo all that it changed, unless any of that is shared"},
		&cli.StringFlag{Name: "max-rows", Usage: "if the COMMAND changes more than `N` rows, stop it, undo it and exit 3"},
		&cli.BoolFlag{Name: "exclusive", Usage: "keep no database open during the run, so that it can leave WAL mode; its commits are logged as one"},
		&cli.StringFlag{Name: "mark", Usage: "log what has changed, and give that point a `NAME`"},
		&cli.StringFlag{Name: "note", Usage: "put `TEXT` in the trail, alone or with the mark or run"},
	}
	followFlags = []cli.Flag{
		&cli.BoolFlag{Name: "follow", Aliases: []string{"f"}, Usage: "log each commit until the COMMAND ends, or until SIGTERM or SIGINT"},
		&cli.StringSliceFlag{Name: "watch", Usage: "keep each file that matches `GLOB` under audit, now and later"},
		&cli.StringSliceFlag{Name: "set", Usage: "change a setting first, as `NAME=VALUE`; see ctlfile set"},
		&cli.StringFlag{Name: "archive", TakesFile: true, Usage: "ship to `LOCATION`, a directory or s3://BUCKET/PREFIX; first recover from it, or start a history in it, if there is none here"},
	}
	archiveFlags = slices.Concat([]cli.Flag{
		&cli.StringSliceFlag{Name: "recipient", Usage: "encrypt the archive to the age public key `AGE_KEY`"}, source.IdentityFlag(),
	}, source.BucketFlags())
)

func main() {
	trap.ListenIfAsked()
	tool.Main(tool.Tool{
		App: &cli.App{
			Name:  "auditw",
			Usage: "write the audit trail",
			UsageText: "auditw [--mark NAME] [--note TEXT]\n" +
				"auditw --user USER [--exact] [--rollback-on-error] [--max-rows N] -- COMMAND [ARG...]\n" +
				"auditw --follow [--archive LOCATION] [--watch GLOB] [-- COMMAND [ARG...]]",
			Description: "Bare, it logs what has changed and exits. With --user, it labels the commits of a COMMAND as a run.\n" +
				"With --follow, it logs each commit until SIGTERM, or while a COMMAND such as your server runs.\n" +
				"It exits with the COMMAND's status.",
			Flags:  slices.Concat(runFlags, followFlags, archiveFlags),
			Action: action,
		},
		Examples: []string{
			"auditw --user bob -- sqlite3 shop.db < price-change.sql",
			"auditw --user nightly --exact --rollback-on-error -- ./import.sh",
			"auditw --mark before-upgrade",
			"auditw --follow --archive s3://backups/shop --watch '*.db' -- gunicorn shop.wsgi",
		},
	})
}

func action(c *cli.Context) error {
	for _, name := range []string{"user", "program", "mark", "note", "archive"} {
		if c.IsSet(name) && c.String(name) == "" {
			return fault.Usagef("--%s is empty", name)
		}
	}
	do := write
	if c.Bool("follow") {
		do = follow
	}
	status, err := do(c)
	if err == nil && status != 0 {
		return tool.Exit(status)
	}
	return err
}

// given returns the name of one of the flags that is set, or "".
func given(c *cli.Context, flags ...cli.Flag) string {
	for _, flag := range flags {
		if name := flag.Names()[0]; c.IsSet(name) {
			return name
		}
	}
	return ""
}

func follow(c *cli.Context) (int, error) {
	if name := given(c, runFlags...); name != "" {
		return 0, fault.Usagef("--%s does not go with --follow; make runs, marks and notes with another auditw while it follows", name)
	}
	if name := given(c, archiveFlags...); name != "" && !c.IsSet("archive") {
		return 0, fault.Usagef("--%s is for an archive; name one with --archive", name)
	}
	o := service.Options{Root: tool.Root(c), Command: c.Args().Slice(), Archive: source.Typed(c, c.String("archive")),
		Identity: c.StringSlice("identity"), Watch: c.StringSlice("watch"), Set: c.StringSlice("set")}
	o.Archive.Recipients = c.StringSlice("recipient")
	return service.Run(tool.Say, o)
}

func write(c *cli.Context) (int, error) {
	if name := given(c, slices.Concat(followFlags[1:], archiveFlags)...); name != "" {
		return 0, fault.Usagef("--%s needs --follow", name)
	}
	o := run.Options{
		Command: c.Args().Slice(), User: c.String("user"), Program: c.String("program"), Mark: c.String("mark"), Note: c.String("note"),
		RollbackOnError: c.Bool("rollback-on-error"), Exclusive: c.Bool("exclusive"), Exact: c.Bool("exact"),
	}
	if c.IsSet("max-rows") {
		n, err := strconv.ParseUint(c.String("max-rows"), 10, 63)
		if err != nil {
			return 0, fault.Usagef("--max-rows takes a whole number, in digits alone, not %q", c.String("max-rows"))
		}
		o.MaxRows = new(int64(n))
	}
	if err := o.Check(); err != nil {
		return 0, err
	}
	db, err := store.Open(tool.Say, tool.Root(c))
	if err != nil {
		return 0, err
	}
	return run.Write(db, o)
}
