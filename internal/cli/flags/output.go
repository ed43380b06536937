// Package flags holds the flags that several tools share, and turns them into the engines' options.
package flags

import (
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"afterlook/internal/base/fault"
	"afterlook/internal/cli/tool"
	"afterlook/internal/stream/render"
)

// Output returns the flags that [ParseOutput] reads.
func Output() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "format", Usage: "write `FORMAT`: msgpack, json, text, csv or sql (default: text on a terminal, else msgpack)"},
		&cli.BoolFlag{Name: "pages", Usage: "include page records in text, as a hex diff, and in JSON"},
		&cli.BoolFlag{Name: "full", Usage: "do not shorten long values in text"},
		&cli.StringFlag{Name: "color", Usage: "colour text `WHEN`: auto, always or never (default: auto, which respects NO_COLOR)"},
	}
}

// ParseOutput reads the options for standard output from the command line.
func ParseOutput(c *cli.Context) (render.Options, error) {
	o := render.Options{Say: tool.Say, Format: render.Format(strings.ToLower(c.String("format"))), Pages: c.Bool("pages"), Full: c.Bool("full")}
	terminal := term.IsTerminal(int(os.Stdout.Fd()))
	switch when := strings.ToLower(c.String("color")); when {
	case "", "auto":
		o.Color = terminal && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
	case "always", "never":
		o.Color = when == "always"
	default:
		return o, fault.Usagef("--color is auto, always or never, not %q", when)
	}
	switch {
	case !c.IsSet("format") && terminal:
		o.Format = render.Text
	case !c.IsSet("format"):
		o.Format = render.MessagePack
	case !slices.Contains([]render.Format{render.MessagePack, render.JSON, render.Text, render.CSV, render.SQL}, o.Format):
		return o, fault.Usagef("there is no format %q; use msgpack, json, text, csv or sql", c.String("format"))
	case o.Format == render.MessagePack && terminal:
		return o, fault.Usagef("MessagePack is not for a terminal; send it to a file or a pipe, or use --format text")
	case o.Pages && (o.Format == render.CSV || o.Format == render.SQL):
		return o, fault.Usagef("--format %s cannot hold pages; use text or json with --pages", o.Format)
	}
	return o, nil
}
