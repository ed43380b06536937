package tool

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/urfave/cli/v2"
)

// printHelp stands in for the library's help, so that it and the manual page say the same.
func (t Tool) printHelp(out io.Writer, _ string, subject any) {
	all := t.pages()
	p := all[max(0, slices.IndexFunc(all, func(p page) bool { return isCommand(subject, p.Command) }))]
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "%s - %s\n\nUsage:\n  %s\n", strings.Join(p.path, " "), p.Usage, indented(p.synopsis()))
	if p.Description != "" {
		fmt.Fprintf(w, "\n%s\n", strings.TrimSpace(p.Description))
	}
	if len(p.VisibleCommands()) > 0 {
		fmt.Fprintln(w, "\nCommands, each with its own --help:")
	}
	for _, sub := range p.VisibleCommands() {
		fmt.Fprintf(w, "  %s\t%s\n", sub.Name, sub.Usage)
	}
	fmt.Fprintln(w, "\nOptions:")
	for _, o := range p.options {
		fmt.Fprintf(w, "  %s %s\t%s\n", strings.Join(o.names, ", "), o.value, o.explanation())
	}
	if examples := t.examplesOf(p); len(examples) > 0 {
		fmt.Fprintf(w, "\nExamples:\n  %s\n", indented(strings.Join(examples, "\n")))
	}
	fmt.Fprintln(w, "\nExit status:")
	for status, meaning := range statuses {
		fmt.Fprintf(w, "  %d %s\n", status, meaning)
	}
	_ = w.Flush() // a reader that has gone wants no help
}

func (t Tool) examplesOf(p page) []string {
	if len(p.path) == 1 {
		return t.Examples
	}
	return slices.DeleteFunc(slices.Concat(t.Examples, t.MoreExamples), func(line string) bool {
		return !strings.Contains(line+" ", strings.Join(p.path, " ")+" ")
	})
}

func isCommand(subject any, cmd *cli.Command) bool {
	asked, ok := subject.(*cli.Command)
	return ok && asked == cmd
}

func indented(text string) string {
	lines := strings.Split(text, "\n")
	for i := range lines {
		lines[i] = strings.TrimSpace(lines[i])
	}
	return strings.Join(lines, "\n  ")
}
