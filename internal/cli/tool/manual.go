package tool

import (
	"fmt"
	"slices"
	"strings"
)

// Names lists the tools.
var Names = []string{"applylog", "auditcat", "auditfilter", "auditsql", "auditw", "ctlfile", "dumpr", "dumpw"}

// manual returns the manual page, in roff.
func (t Tool) manual(pages []page) string {
	var b strings.Builder
	fmt.Fprintf(&b, ".TH %s 1 \"\" \"Afterlook %s\" \"Afterlook manual\"\n.nh\n.ad l\n", strings.ToUpper(t.Name), roff(version))
	fmt.Fprintf(&b, ".SH NAME\n%s \\- %s\n.SH SYNOPSIS\n%s", t.Name, roff(t.Usage), verbatim(pages[0].synopsis()))
	if t.Description != "" {
		b.WriteString(".SH DESCRIPTION\n" + prose(t.Description))
	}
	b.WriteString(".SH OPTIONS\nFlags may stand before or after operands.\n")
	for _, o := range pages[0].options {
		b.WriteString(o.entry())
	}
	if len(pages) > 1 {
		b.WriteString(".SH COMMANDS\n")
	}
	for _, p := range pages[1:] {
		fmt.Fprintf(&b, ".SS %s\n%s%s", roff(p.synopsis()), prose(sentence(p.Usage)), prose(p.Description))
		for _, o := range p.options {
			if !pages[0].has(o) {
				b.WriteString(o.entry())
			}
		}
	}
	b.WriteString(".SH EXAMPLES\n" + verbatim(strings.Join(slices.Concat(t.Examples, t.MoreExamples), "\n")))
	b.WriteString(".SH EXIT STATUS\n")
	for status, meaning := range statuses {
		fmt.Fprintf(&b, ".TP\n.B %d\n%s\n", status, meaning)
	}
	others := slices.DeleteFunc(slices.Clone(Names), func(name string) bool { return name == t.Name })
	fmt.Fprintf(&b, ".SH SEE ALSO\n\\fB%s\\fR(1)\n", strings.Join(others, `\fR(1), \fB`))
	return b.String()
}

func (o option) entry() string {
	head := `\fB` + roff(strings.Join(o.names, ", ")) + `\fR`
	if o.value != "" {
		head += ` \fI` + roff(o.value) + `\fR`
	}
	return ".TP\n" + head + "\n" + roff(o.explanation()) + "\n"
}

func sentence(s string) string {
	if s == "" {
		return ""
	}
	return strings.ToUpper(s[:1]) + s[1:] + "."
}

// prose fills each paragraph, unless it is laid out with spaces.
func prose(text string) (out string) {
	for paragraph := range strings.SplitSeq(text, "\n\n") {
		if strings.Contains(paragraph, "  ") {
			out += ".PP\n" + verbatim(paragraph)
		} else if paragraph != "" {
			out += ".PP\n" + roff(paragraph) + "\n"
		}
	}
	return out
}

func verbatim(text string) string { return ".nf\n" + roff(text) + "\n.fi\n" }

// roff spells text so that it is shown as typed, and can be pasted into a shell.
func roff(text string) string {
	var b strings.Builder
	previous := '\n'
	for _, r := range text {
		switch name, special := roffNames[r]; {
		case special:
			b.WriteString(name)
		case r == '.' && previous == '\n':
			b.WriteString(`\&.`)
		case r > '~':
			fmt.Fprintf(&b, `\[u%04X]`, r)
		default:
			b.WriteRune(r)
		}
		previous = r
	}
	return b.String()
}

var roffNames = map[rune]string{'\\': `\e`, '-': `\-`, '\'': `\(aq`, '"': `\(dq`, '`': `\(ga`, '^': `\(ha`, '~': `\(ti`}
