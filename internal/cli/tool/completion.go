package tool

import (
	"fmt"
	"strings"

	"afterlook/internal/base/say"
)

// bashScript takes the tool's name, a pattern for its commands, and the cases
// that list what each command takes. It leaves file names to bash.
const bashScript = `# bash completion for %[1]s
_%[1]s() {
	local current=${COMP_WORDS[COMP_CWORD]#=} previous=${COMP_WORDS[COMP_CWORD-1]} command=%[1]s word flags words
	[[ $previous == = ]] && previous=${COMP_WORDS[COMP_CWORD-2]} # bash cuts --flag=value into three words
	for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
		case "$command $word" in
		%[2]s) command="$command $word" ;;
		*" --") return ;;
		esac
	done
	case "$command $previous" in
%[3]s	*)
		case $command in
%[4]s		esac
		[[ $current == -* ]] && words=$flags
		;;
	esac
	COMPREPLY=($(compgen -W "$words" -- "$current"))
}
complete -o default -F _%[1]s %[1]s
`

func bashCompletion(pages []page) string {
	var paths []string
	var values, commands strings.Builder
	for _, p := range pages {
		path := strings.Join(p.path, " ")
		paths = append(paths, say.Word(path))
		var flags []string
		for _, o := range p.options {
			flags = append(flags, o.names...)
			if o.value != "" {
				fmt.Fprintf(&values, "\t'%s %s') words='%s' ;;\n", path, strings.Join(o.names, "'|'"+path+" "), strings.Join(o.choices, " "))
			}
		}
		words := choicesIn(p.ArgsUsage)
		for _, sub := range p.VisibleCommands() {
			words = append(words, sub.Name)
		}
		fmt.Fprintf(&commands, "\t\t'%s') flags='%s' words='%s' ;;\n", path, strings.Join(flags, " "), strings.Join(words, " "))
	}
	return fmt.Sprintf(bashScript, pages[0].Name, strings.Join(paths, "|"), &values, &commands)
}

// zshCompletion gives each command a function, to which the one above it hands over.
func zshCompletion(pages []page) string {
	var b strings.Builder
	fmt.Fprintf(&b, "#compdef %s\n", pages[0].Name)
	for _, p := range pages {
		function := "_afterlook_" + strings.Join(p.path, "_")
		fmt.Fprintf(&b, "\n%s() {\n\tlocal curcontext=$curcontext state state_descr line\n\tlocal -A opt_args\n\t_arguments -C -S \\\n", function)
		for _, o := range p.options {
			for _, name := range o.names {
				fmt.Fprintf(&b, "\t\t%s \\\n", say.Word(o.zshSpec(name)))
			}
		}
		if len(p.VisibleCommands()) == 0 {
			fmt.Fprintf(&b, "\t\t%s\n}\n", say.Word("*:operand:"+zshAction(choicesIn(p.ArgsUsage))))
			continue
		}
		b.WriteString("\t\t'1: :->command' '*:: :->rest' && return\n\tlocal -a choices=(\n")
		for _, sub := range p.VisibleCommands() {
			fmt.Fprintf(&b, "\t\t%s\n", say.Word(sub.Name+":"+sub.Usage))
		}
		fmt.Fprintf(&b, "\t)\n\tcase $state in\n\tcommand) _describe command choices ;;\n"+
			"\trest) (( $+functions[%[1]s_$line[1]] )) && %[1]s_$line[1] ;;\n\tesac\n}\n", function)
	}
	fmt.Fprintf(&b, "\n_afterlook_%s \"$@\"\n", pages[0].Name)
	return b.String()
}

var zshEscaper = strings.NewReplacer(`\`, `\\`, `[`, `\[`, `]`, `\]`, `:`, `\:`, "\n", " ")

func (o option) zshSpec(name string) string {
	if o.value != "" && strings.HasPrefix(name, "--") {
		name += "=" // the value may be in this word or the next
	}
	if o.repeats {
		name = "*" + name
	}
	spec := name + "[" + zshEscaper.Replace(o.usage) + "]"
	if o.value != "" {
		spec += ":" + zshEscaper.Replace(o.value) + ":" + zshAction(o.choices)
	}
	return spec
}

func zshAction(choices []string) string {
	if choices == nil {
		return "_files"
	}
	return "(" + strings.Join(choices, " ") + ")"
}
