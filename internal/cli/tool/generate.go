package tool

import (
	"cmp"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"afterlook/internal/base/fault"
)

// generateFlag is for the Makefile, so the help leaves it out.
const generateFlag = "--generate"

// generate writes the tool's manual page or a shell's completions.
func (t Tool) generate(out io.Writer, what string) error {
	writer, ok := map[string]func([]page) string{"man": t.manual, "bash": bashCompletion, "zsh": zshCompletion}[what]
	if !ok {
		return fault.Usagef("%s takes man, bash or zsh", generateFlag)
	}
	_, err := io.WriteString(out, writer(t.pages()))
	return err
}

func (t Tool) pages() []page {
	root := t.root()
	root.Flags = slices.Concat(root.Flags, []cli.Flag{cli.HelpFlag, cli.VersionFlag})
	return pages(nil, root)
}

// page is what there is to say about one command.
type page struct {
	*cli.Command
	path    []string // from the tool's name down
	options []option
}

// pages lists a command, then all that are under it.
func pages(parent []string, cmd *cli.Command) []page {
	p := page{Command: cmd, path: slices.Concat(parent, []string{cmd.Name})}
	for _, flag := range cmd.VisibleFlags() {
		// The library adds --help and --version to the flags when it runs.
		if o := optionOf(flag); !p.has(o) {
			p.options = append(p.options, o)
		}
	}
	all := []page{p}
	for _, sub := range cmd.VisibleCommands() {
		all = append(all, pages(p.path, sub)...)
	}
	return all
}

func (p page) has(o option) bool {
	return slices.ContainsFunc(p.options, func(own option) bool { return own.names[0] == o.names[0] })
}

func (p page) synopsis() string {
	operands := p.ArgsUsage
	if len(p.Subcommands) > 0 {
		operands = cmp.Or(operands, "COMMAND")
	}
	return cmp.Or(p.UsageText, strings.TrimSpace(strings.Join(p.path, " ")+" [options] "+strings.TrimSpace(operands)))
}

type option struct {
	names   []string // with their dashes
	value   string   // its placeholder; empty for a switch
	usage   string
	choices []string
	repeats bool
}

func (o option) explanation() string {
	if o.repeats {
		return o.usage + " (may be repeated)"
	}
	return o.usage
}

var (
	placeholder  = regexp.MustCompile("`([^`]*)`")
	alternatives = regexp.MustCompile(`^[a-z]+(\|[a-z]+)+$`)
	enumeration  = regexp.MustCompile(`: ([a-z]+(?:, [a-z]+)+ or [a-z]+)(?:$|[;,]| \()`)
)

func optionOf(flag cli.Flag) (o option) {
	for _, name := range flag.Names() {
		o.names = append(o.names, "--"[:min(len(name), 2)]+name)
	}
	spec, ok := flag.(cli.DocGenerationFlag)
	if !ok {
		return o
	}
	o.usage = strings.ReplaceAll(spec.GetUsage(), "`", "")
	if !spec.TakesValue() {
		return o
	}
	o.value = "VALUE"
	if m := placeholder.FindStringSubmatch(spec.GetUsage()); m != nil {
		o.value = m[1]
	}
	o.choices = choicesIn(o.value)
	if m := enumeration.FindStringSubmatch(o.usage); m != nil {
		o.choices = strings.Split(strings.Replace(m[1], " or ", ", ", 1), ", ")
	}
	if text := strings.Trim(spec.GetDefaultText(), `"`); text != "" && text != "0" && text != "0s" {
		o.usage += " (default: " + text + ")"
	}
	if list, ok := flag.(cli.DocGenerationSliceFlag); ok {
		o.repeats = list.IsSliceFlag()
	}
	return o
}

// choicesIn returns the words of a placeholder such as stop|skip|force.
func choicesIn(text string) []string {
	if !alternatives.MatchString(text) {
		return nil
	}
	return strings.Split(text, "|")
}
