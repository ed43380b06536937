package flags

import (
	"slices"

	"github.com/urfave/cli/v2"

	"afterlook/internal/cli/tool"
	"afterlook/internal/stream/filter"
)

// Selection returns the flags that [ParseSelection] reads.
func Selection() []cli.Flag {
	list := func(name, usage string, aliases ...string) cli.Flag {
		return &cli.StringSliceFlag{Name: name, Usage: usage, Aliases: aliases, KeepSpace: true}
	}
	return slices.Concat([]cli.Flag{
		list("user", "keep the transactions of `USER`; '' for those whose user is unknown"),
		list("program", "keep the transactions of `PROGRAM`"),
		list("process", "keep the transactions of the process whose command or unit holds `TEXT`, or whose pid it is; '' for those with none known"),
		list("login", "keep the transactions of processes that `NAME` ran, also through sudo"),
		list("attribution", "keep the transactions whose user is known by `WAY`: context, run, shared or none"),
		list("run", "keep the transactions of run `N`, or of runs A-B"),
		list("serial", "keep the serials `A-B`; also A, A- and -B"),
		list("area", "keep the changes to `AREA`"),
		list("table", "keep the changes to `TABLE`, in any letter case, with * ? and [] as in the shell"),
		list("op", "keep the changes that are `OP`: insert, update, delete, create, alter or drop"),
		list("key", "keep the rows whose key is `VALUE`; also COLUMN=VALUE, lists of either with commas, and any key as it is printed"),
		list("column", "keep the updates that changed `COLUMN`", "changed"),
		list("where", "keep the rows for which `EXPR` is true, such as 'after.price < before.price'"),
		list("page", "keep the records of page `N`, or of pages A-B"),
		list("type", "keep the records of `TYPE`: row, schema, page, gap, begin, mark, run or note"),
	}, Window(), []cli.Flag{
		&cli.BoolFlag{Name: "invert", Aliases: []string{"v"}, Usage: "keep what the other flags would drop"},
		&cli.BoolFlag{Name: "with-dependents", Usage: "also keep the later transactions that changed the same rows, and theirs in turn"},
		list("only-column", "of what is kept, pass on only the updates, cut down to `[TABLE.]COLUMN`"),
		&cli.BoolFlag{Name: "net", Usage: "pass on one change for each row, from its first state to its last"},
		&cli.BoolFlag{Name: "blame", Usage: "report each column's last value and who set it, as text, json or csv"},
	})
}

// ParseSelection reads a selection from the command line.
func ParseSelection(c *cli.Context) (*filter.Selection, error) {
	var given filter.Flags
	for _, flag := range Selection() {
		name := flag.Names()[0]
		switch flag.(type) {
		case *cli.StringSliceFlag:
			for _, value := range c.StringSlice(name) {
				given = append(given, filter.Flag{Name: name, Value: &value})
			}
		case *cli.BoolFlag:
			if c.Bool(name) {
				given = append(given, filter.Flag{Name: name})
			}
		default:
			if c.IsSet(name) {
				given = append(given, filter.Flag{Name: name, Value: new(c.String(name))})
			}
		}
	}
	return filter.Parse(tool.Say, given)
}
