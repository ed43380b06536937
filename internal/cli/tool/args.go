package tool

import (
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
)

// line is a command line being sorted into commands, flags and operands,
// because the flag parser stops at the first operand and users put flags anywhere.
type line struct {
	command               *cli.Command // the last one named
	rest                  []string
	path, flags, operands []string
	seen                  map[string]bool
	elsewhere             map[string]string
}

// reorder returns args as commands, flags, "--", operands.
func (t Tool) reorder(args []string) ([]string, error) {
	l := line{command: t.root(), rest: args, seen: map[string]bool{}, elsewhere: t.Elsewhere}
	for len(l.rest) > 0 {
		arg := l.next()
		name, _, _ := strings.Cut(strings.TrimLeft(arg, "-"), "=")
		switch {
		case arg == "--" && !l.insideCommand():
			l.operands, l.rest = append(l.operands, l.rest...), nil
		case len(arg) < 2 || arg[0] != '-' || strings.HasPrefix(arg, "--") && strings.ContainsAny(name, "\r\n"): // SQL may start with a comment
			l.word(arg)
		case l.insideCommand() && arg == "--" && l.seen["--watch"]:
			return nil, fault.Usagef("%s stands before --; if the shell expanded a pattern, quote it, as in --watch '*.db'", l.operands[0])
		case l.insideCommand():
			return nil, fault.Usagef("%s could be meant for %s or for %s; put -- before the command", arg, t.Name, l.operands[0])
		case name == "h" || name == "help":
			return append(l.path, "--help"), l.unknownCommand()
		case name == "version":
			return []string{"--version"}, nil
		default:
			if err := l.unknownCommand(); err != nil {
				return nil, err
			} else if err := l.flag(arg); err != nil {
				return nil, err
			}
		}
	}
	if len(l.operands) > 0 {
		l.flags = append(l.flags, "--")
	}
	return slices.Concat(l.path, l.flags, l.operands), l.unknownCommand()
}

func (l *line) next() (arg string) {
	arg, l.rest = l.rest[0], l.rest[1:]
	return arg
}

// insideCommand reports whether another program's command line has begun with no -- before it.
// Taking its -q or -f for ours would run something other than what was typed.
func (l *line) insideCommand() bool {
	return len(l.operands) > 0 && strings.Contains(l.command.UsageText+l.command.ArgsUsage, "-- COMMAND")
}

func (l *line) word(arg string) {
	commands := l.command.Subcommands
	switch at := slices.IndexFunc(commands, func(c *cli.Command) bool { return c.HasName(arg) }); {
	case len(commands) > 0 && arg == "help":
		l.rest = append(slices.Clone(l.rest), "--help")
	case at >= 0 && len(l.operands) == 0:
		l.path, l.command = append(l.path, arg), commands[at]
	default:
		l.operands = append(l.operands, arg)
	}
}

func (l *line) unknownCommand() error {
	if len(l.command.Subcommands) == 0 || len(l.operands) == 0 {
		return nil
	}
	return fault.Usagef("there is no command %q; use one of: %s", l.operands[0], commandNames(l.command))
}

func commandNames(parent *cli.Command) string {
	var names []string
	for _, sub := range parent.VisibleCommands() {
		names = append(names, sub.Name)
	}
	return strings.Join(names, ", ")
}

func (l *line) flag(arg string) error {
	arg = l.unbundle(arg)
	name, value, joined := strings.Cut(strings.TrimLeft(arg, "-"), "=")
	flag := l.lookup(name)
	if flag == nil {
		return l.unknownFlag(arg, name)
	}
	// One spelling for each flag: the parser refuses a mix of aliases.
	long := "--" + flag.Names()[0]
	if !takesValue(flag) {
		if joined {
			return fault.Usagef("%s takes no value", long)
		}
		l.flags = append(l.flags, long)
		return nil
	}
	if list, ok := flag.(cli.DocGenerationSliceFlag); l.seen[long] && (!ok || !list.IsSliceFlag()) {
		return fault.Usagef("%s is given twice", long)
	}
	if !joined && len(l.rest) == 0 {
		return fault.Usagef("%s needs a value", arg)
	} else if !joined {
		value = l.next()
	}
	switch flag.(type) {
	case *cli.IntFlag, *cli.Int64Flag:
		n, err := strconv.ParseInt(strings.TrimSpace(value), 10, 64) // the parser would take 010 for eight
		if err != nil {
			return fault.Usagef("%s needs a whole number, not %q", long, value)
		}
		value = strconv.FormatInt(n, 10)
	}
	l.flags, l.seen[long] = append(l.flags, long+"="+value), true
	return nil
}

func (l *line) unknownFlag(arg, name string) error {
	if advice := l.elsewhere[name]; advice != "" {
		return fault.Usagef("there is no flag %s; %s", arg, advice)
	}
	if _, err := os.Lstat(arg); err == nil {
		return fault.Usagef("there is no flag %s; to name that file, write %s", arg, say.Path(arg))
	}
	// The library always finds a nearest flag, however far off.
	near := strings.TrimLeft(cli.SuggestFlag(l.command.Flags, name, true), "-")
	if len(near) > 1 && len(name) > 1 && (near[:2] == name[:2] || near[0] == name[0] && len(near) == len(name)) {
		return fault.Usagef("there is no flag %s; the nearest is --%s", arg, near)
	}
	return fault.Usagef("there is no flag %s", arg)
}

// unbundle takes the first flag off -qf or -n10, and leaves the rest to be read next.
func (l *line) unbundle(arg string) string {
	name, _, _ := strings.Cut(arg[1:], "=")
	first := l.lookup(arg[1:2])
	if first == nil || l.lookup(name) != nil {
		return arg
	}
	rest := arg[2:]
	if !takesValue(first) {
		if l.lookup(rest[:1]) == nil {
			return arg
		}
		rest = "-" + rest
	}
	l.rest = slices.Concat([]string{rest}, l.rest)
	return arg[:2]
}

func (l *line) lookup(name string) cli.Flag {
	if at := slices.IndexFunc(l.command.Flags, func(f cli.Flag) bool { return slices.Contains(f.Names(), name) }); at >= 0 {
		return l.command.Flags[at]
	}
	return nil
}

func takesValue(flag cli.Flag) bool {
	spec, ok := flag.(cli.DocGenerationFlag)
	return ok && spec.TakesValue()
}
