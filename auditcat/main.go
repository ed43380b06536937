// Auditcat emits the records of a trail, a saved stream or a SQLite WAL.
package main

import (
	"os"
	"slices"

	"github.com/urfave/cli/v2"

	"afterlook/internal/base/fault"
	"afterlook/internal/cli/flags"
	"afterlook/internal/cli/source"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store/point"
	"afterlook/internal/stream/cat"
	"afterlook/internal/stream/render"
)

func main() {
	tool.Main(tool.Tool{
		App: &cli.App{
			Name:      "auditcat",
			Usage:     "emit the records of a trail, a saved stream or a SQLite WAL",
			ArgsUsage: "[FILE...|-]",
			Description: "Without FILE it reads the database's trail, or an archive's. A FILE is a segment, a saved\n" +
				"stream in MessagePack or JSON, or a -wal file beside its database.\n\n" + point.Help,
			Flags: slices.Concat(flags.Window(), []cli.Flag{
				&cli.StringFlag{Name: "for", TakesFile: true, Usage: "take what the restored copy in `DIR` lacks; also its position file, or - to read that from standard input"},
				&cli.IntFlag{Name: "last", Aliases: []string{"n"}, DefaultText: "all", Usage: "take only the last `N` transactions"},
				&cli.BoolFlag{Name: "follow", Aliases: []string{"f"}, Usage: "go on as the trail grows, until SIGTERM or SIGINT"},
				&cli.BoolFlag{Name: "reverse", Aliases: []string{"r"}, Usage: "put the newest transaction first"},
				&cli.BoolFlag{Name: "salvage", Usage: "read past damage, report what was lost, and exit 4"},
				&cli.BoolFlag{Name: "summary", Usage: "report who changed how much, where and when, as text or json"},
			}, flags.Output(), source.Flags()),
			Action: run,
		},
		Examples: []string{
			"auditcat --since '2h ago' --summary",
			"auditcat --last 10 --format text",
			"auditcat --until 10:42 | applylog --to was",
			"auditcat --for standby --follow | applylog --to standby",
			"auditcat --since 42@9f3c0a1b2c3d4e5f --follow --format json",
			"auditcat shop.db-wal",
		},
		Elsewhere: filterFlags(),
		Pager:     true,
	})
}

func run(c *cli.Context) error {
	r, err := request(c)
	if err != nil {
		return err
	}
	if c.NArg() > 0 {
		return cat.Files(c.Args().Slice(), r)
	}
	src, err := source.Open(c)
	if err != nil {
		return err
	}
	return cat.Trail(tool.Say, src, r)
}

func request(c *cli.Context) (r cat.Request, err error) {
	if err := checkFlags(c); err != nil {
		return r, err
	}
	r = cat.Request{Say: tool.Say, For: c.String("for"), Last: uint64(c.Int("last")), Reverse: c.Bool("reverse"), Follow: c.Bool("follow"), Salvage: c.Bool("salvage")}
	if r.Window, err = flags.ParseWindow(c); err != nil {
		return r, err
	}
	options, err := flags.ParseOutput(c)
	r.Open, r.Piped = options.To(os.Stdout), options.Format == render.MessagePack && !c.Bool("summary")
	if err != nil || !c.Bool("summary") {
		return r, err
	}
	if !c.IsSet("format") {
		options.Format = render.Text
	}
	r.Open, err = render.SummaryTo(os.Stdout, options)
	return r, err
}

func checkFlags(c *cli.Context) error {
	for _, names := range [][]string{{"for", "since"}, {"for", "last"}, {"follow", "until"}, {"follow", "reverse"}, {"follow", "salvage"}, {"summary", "pages"}} {
		if err := tool.Exclusive(c, names...); err != nil {
			return err
		}
	}
	if c.IsSet("last") && c.Int("last") < 1 {
		return fault.Usagef("--last needs a count of 1 or more; to follow from here on, use --since now")
	}
	if c.IsSet("for") && c.String("for") == "" {
		return fault.Usagef("--for needs the directory of a restored copy")
	}
	for _, name := range []string{"for", "follow", "from", "identity"} {
		if c.NArg() > 0 && c.IsSet(name) {
			return fault.Usagef("--%s is for reading a trail, and cannot be used with a FILE", name)
		}
	}
	return nil
}

func filterFlags() map[string]string {
	advice := map[string]string{}
	for _, name := range []string{"user", "program", "run", "serial", "area", "table", "op", "key", "column", "where", "process", "login", "attribution", "only-column", "net", "blame"} {
		advice[name] = "select with: auditcat | auditfilter --" + name + " ..."
	}
	return advice
}
