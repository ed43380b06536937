// Package tool is what the mains share: common flags, help, and the
// one place where errors become exit statuses.
package tool

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
)

// version is set by the linker.
var version = "development"

// Say is the reporter that a main hands to its engines.
var Say = say.To(os.Stderr)

// Tool describes one binary.
type Tool struct {
	*cli.App
	// Examples are shell lines for the help and the manual page.
	Examples []string
	// MoreExamples are left out of the tool's own help, and shown in that of the commands which they name.
	MoreExamples []string
	// Elsewhere says what to do instead, for the flags of other tools that users try on this one.
	Elsewhere map[string]string
	// Pager marks a tool whose reader may stop early, as head does, without that being a failure.
	Pager bool
}

// Exit is an error that only sets the exit status: all has been said already.
type Exit int

func (e Exit) Error() string { return fmt.Sprintf("exit status %d", int(e)) }

var statuses = []string{
	fault.Done: "done", fault.Failed: "failed", fault.Usage: "wrong usage", fault.Conflict: "conflict, nothing changed",
	fault.Damaged: "damaged, cut short or discontinuous input", fault.Busy: "busy",
}

// softMemoryLimit makes the collector work harder before a tool nears the 128 MB that it promises.
const softMemoryLimit = 80 << 20

// Main runs the tool and exits.
func Main(t Tool) {
	adoptZoneRule()
	Say.Tool = t.Name
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(softMemoryLimit)
	}
	// Catching SIGPIPE turns it into an error; ignoring it would pass on to commands that we run.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	stop := profile()
	err := t.run(os.Args[1:])
	stop()
	os.Exit(t.report(cmp.Or(err, reportOut.err)))
}

func (t Tool) run(args []string) error {
	t.prepare()
	if len(args) == 2 && args[0] == generateFlag {
		return t.generate(os.Stdout, args[1])
	}
	args, err := t.reorder(args)
	if err != nil {
		return err
	}
	return t.Run(append([]string{t.Name}, args...))
}

func (t Tool) report(err error) int {
	if status, ok := errors.AsType[Exit](err); ok {
		return int(status)
	}
	if err == nil || t.Pager && readerLeft(err) {
		return 0
	}
	Say.Warn("%v", err)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		Say.Warn("the disk is full; make room, then run the same command again")
	}
	if errors.Is(err, syscall.EMFILE) {
		Say.Warn("allow five open files for each area, with ulimit -n or systemd's LimitNOFILE=, then run the same command again")
	}
	if denied, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(denied, fs.ErrPermission) && strings.HasSuffix(err.Error(), denied.Error()) {
		Say.Warn("check the owner and mode of that file and of its directory, or run this as the user who owns them")
	}
	status := fault.StatusOf(err)
	if status == fault.Usage {
		Say.Warn("see %s --help", t.Name)
	}
	return int(status)
}

func commonFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "root", Aliases: []string{"C"}, TakesFile: true,
			Usage: "use the database at `ROOT` (default: $AFTERLOOK_ROOT, else the nearest one upward)"},
		&cli.BoolFlag{Name: "quiet", Aliases: []string{"q"}, Usage: "print only warnings and errors"},
	}
}

func (t Tool) prepare() {
	cli.VersionFlag = &cli.BoolFlag{Name: "version", Usage: "print the version", DisableDefaultText: true}
	cli.VersionPrinter = func(*cli.Context) { fmt.Printf("%s (Afterlook) %s\n", t.Name, version) }
	t.Version, t.HelpName, t.HideHelpCommand = version, t.Name, true
	t.DisableSliceFlagSeparator = true // a comma may be part of a name or an expression
	t.ExitErrHandler = func(*cli.Context, error) {}
	cli.HelpPrinter = t.printHelp
	root := t.root()
	prepareCommand(root)
	t.Flags, t.Action, t.Before, t.OnUsageError = root.Flags, root.Action, root.Before, root.OnUsageError
}

// root is the tool as a command, so that it and those under it can be treated alike.
func (t Tool) root() *cli.Command {
	return &cli.Command{Name: t.Name, Usage: t.Usage, UsageText: t.UsageText, ArgsUsage: t.ArgsUsage, Description: t.Description,
		Flags: t.Flags, Subcommands: t.Commands, Action: t.Action, Before: t.Before}
}

func prepareCommand(cmd *cli.Command) {
	cmd.Flags = append(cmd.Flags, commonFlags()...)
	for _, flag := range cmd.Flags {
		switch f := flag.(type) {
		case *cli.BoolFlag:
			f.DisableDefaultText = true
		case *cli.StringSliceFlag:
			f.KeepSpace = true // a name may start or end with one
		}
	}
	cmd.HideHelpCommand = true
	cmd.OnUsageError = func(_ *cli.Context, err error, _ bool) error { return fault.With(fault.Usage, err) }
	own := cmd.Before
	cmd.Before = func(c *cli.Context) error {
		// An unset shell variable must not turn the tool on whichever database is nearest.
		if c.IsSet("root") && c.String("root") == "" {
			return fault.Usagef("-C is empty; name the database's root")
		}
		Say.Quiet = Say.Quiet || c.Bool("quiet")
		if own != nil {
			return own(c)
		}
		return nil
	}
	for _, sub := range cmd.Subcommands {
		prepareCommand(sub)
	}
	if cmd.Action == nil {
		cmd.Action = func(*cli.Context) error { return fault.Usagef("name a command: %s", commandNames(cmd)) }
	}
}

// Root returns the root that the user named, or "" to search from the working directory.
func Root(c *cli.Context) string {
	if root := c.String("root"); root != "" {
		return root
	}
	return os.Getenv("AFTERLOOK_ROOT")
}

// Exclusive refuses more than one of the named flags.
func Exclusive(c *cli.Context, names ...string) error {
	set := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !c.IsSet(name) })
	if len(set) > 1 {
		return fault.Usagef("--%s and --%s cannot be used together", set[0], set[1])
	}
	return nil
}

// NoOperands refuses operands.
func NoOperands(c *cli.Context) error {
	if c.NArg() > 0 {
		return fault.Usagef("unexpected operand %q", c.Args().First())
	}
	return nil
}
