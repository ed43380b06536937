package flags

import (
	"github.com/urfave/cli/v2"

	"afterlook/internal/cli/tool"
	"afterlook/internal/stream"
)

// Window returns the flags that [ParseWindow] reads.
func Window() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "since", Usage: "take what came after `POINT`"},
		&cli.StringFlag{Name: "until", Usage: "take what came up to `POINT`"},
	}
}

// ParseWindow reads the points on the command line.
func ParseWindow(c *cli.Context) (stream.Window, error) {
	typed := func(name string) *string {
		if !c.IsSet(name) {
			return nil
		}
		return new(c.String(name))
	}
	return stream.ParseWindow(tool.Say, typed("since"), typed("until"))
}
