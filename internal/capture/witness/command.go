package witness

import (
	"path"
	"regexp"
	"slices"
	"strings"
)

// A command line can hold passwords and SQL, and the trail is kept for years. So only
// what is surely a name is taken from it: the program, its script and one subcommand.

// interpreter says how to find the script in a command line.
type interpreter struct {
	suffixes []string // of its scripts
	code     string   // short options after which there is no script
	plain    string   // short options that take no value
	valued   []string // options whose value is the next word
	entry    string   // the option whose value is what it runs
}

var interpreters = map[string]interpreter{
	"python": {suffixes: []string{".py"}, code: "c", plain: "bBdEiIOPqsSuv", valued: []string{"-W", "-X"}, entry: "-m"},
	"ruby":   {suffixes: []string{".rb"}, code: "e", plain: "wdv", valued: []string{"-I", "-r", "-C", "-E"}},
	"perl":   {suffixes: []string{".pl"}, code: "eE", plain: "wWTt", valued: []string{"-I"}},
	"php":    {suffixes: []string{".php"}, code: "r", plain: "nqf", valued: []string{"-d", "-c"}},
	"java":   {valued: []string{"-cp", "-classpath"}, entry: "-jar"},
	"node":   node, "nodejs": node, "bun": node, "deno": node,
	"sh": posixShell, "bash": posixShell, "dash": posixShell, "zsh": posixShell,
	"lua": {suffixes: []string{".lua"}, code: "e", valued: []string{"-l"}}, "tclsh": {}, "Rscript": {suffixes: []string{".R"}, code: "e"},
}

var (
	node = interpreter{suffixes: []string{".js", ".mjs", ".cjs", ".ts"}, code: "ep",
		valued: []string{"-r", "--require", "--import", "--loader", "--experimental-loader", "--preload"}}
	posixShell = interpreter{suffixes: []string{".sh"}, code: "cs", plain: "eux", valued: []string{"-o"}}

	fileName = regexp.MustCompile(`^[\pL\pM\pN_.+@][\pL\pM\pN_.+@ -]{0,99}$`)
	// A word with digits is more often a token or an id than a subcommand.
	subcommand = regexp.MustCompile(`^[a-z][a-z_:-]{0,39}$`)
)

// commandOf reduces a command line to something like "python3 manage.py purge".
func commandOf(args []string) string {
	if len(args) == 0 {
		return ""
	}
	program := args[0]
	if first, _, titled := strings.Cut(program, " "); titled && (!path.IsAbs(program) || len(args) == 1 || args[1] == "") {
		program, args = first, args[:1] // a server that has rewritten its title, which may hold anything
	}
	program = strings.ToValidUTF8(strings.TrimSuffix(path.Base(program), ":"), "?")
	if program == "." {
		return ""
	}
	words, rest := []string{program}, args[1:]
	family := strings.TrimRight(program, "0123456789.")
	if in, ok := interpreters[family]; ok {
		if len(rest) > 1 && rest[0] == "run" && slices.Contains(in.suffixes, path.Ext(rest[1])) {
			rest = rest[1:]
		}
		var script []string
		script, rest = in.script(rest)
		words = append(words, script...)
	}
	// The operands of SQLite's shell are a file and SQL.
	if len(rest) > 0 && subcommand.MatchString(rest[0]) && family != "sqlite" && family != "sqlcipher" {
		words = append(words, rest[0])
	}
	return strings.Join(words, " ")
}

// script returns the words that name an interpreter's script, and the script's own arguments.
func (in interpreter) script(args []string) (name, rest []string) {
	mayBeValue := false
	for i := 0; i < len(args); i++ {
		arg := args[i]
		letters, option := strings.CutPrefix(arg, "-")
		switch {
		case !option:
			if base := path.Base(arg); fileName.MatchString(base) && (!mayBeValue || slices.Contains(in.suffixes, path.Ext(arg))) {
				return []string{base}, args[i+1:]
			}
			return nil, nil
		case arg == in.entry && i+1 < len(args) && fileName.MatchString(path.Base(args[i+1])):
			return []string{arg, path.Base(args[i+1])}, args[i+2:]
		case slices.Contains(in.valued, arg):
			i++
			mayBeValue = false
		case letters == "" || arg == "--eval" || arg == "--print" || letters[0] != '-' && strings.ContainsAny(firstOf(letters, in.plain), in.code):
			return nil, nil
		default:
			mayBeValue = strings.Trim(letters, in.plain) != "" && !strings.Contains(arg, "=")
		}
	}
	return nil, nil
}

// firstOf returns the first of some short options that is not a plain one. The rest is its value.
func firstOf(letters, plain string) string {
	letters = strings.TrimLeft(letters, plain)
	return letters[:min(1, len(letters))]
}

var containerID = regexp.MustCompile(`[0-9a-f]{64}`)

// unitOf finds the container or systemd unit in /proc/PID/cgroup.
func unitOf(cgroups string) string {
	if id := containerID.FindString(cgroups); id != "" {
		return "container " + id[:12]
	}
	unit := ""
	for line := range strings.Lines(cgroups) {
		if !strings.HasPrefix(line, "0::") && !strings.Contains(line, ":name=systemd:") {
			continue
		}
		for part := range strings.SplitSeq(strings.TrimSpace(line), "/") {
			if strings.HasSuffix(part, ".service") || strings.HasSuffix(part, ".scope") {
				unit = part
			}
		}
	}
	return unit
}
