package filter

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/xrash/smetrics"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/stream/render"
)

const (
	namesKept   = 10_000 // so that memory stays bounded
	namesListed = 12
)

// names is the names that a flag asks for, and those that the stream has
// shown, so that a misspelling can be pointed out.
type names struct {
	noun    string
	wanted  []string
	matches func(want, name string) bool

	met  []bool          // for each wanted name, whether the stream has had it
	seen map[string]bool // whether each name in the stream is wanted
}

func newNames(noun string, wanted []string, matches func(want, name string) bool) names {
	return names{noun: noun, wanted: wanted, matches: matches, met: make([]bool, len(wanted)), seen: map[string]bool{}}
}

func (n *names) any() bool { return len(n.wanted) > 0 }

// allow notes a name that the stream holds, and reports whether the flag lets it through.
func (n *names) allow(name []byte) bool {
	allowed, known := n.seen[string(name)]
	if known {
		return allowed
	}
	allowed = !n.any()
	for i, want := range n.wanted {
		if n.matches(want, string(name)) {
			allowed, n.met[i] = true, true
		}
	}
	if len(n.seen) < namesKept && len(name) < 1000 {
		n.seen[string(name)] = allowed
	}
	return allowed
}

// asking returns what n would be if it had wanted other names from the same stream.
func (n *names) asking(wanted []string) *names {
	other := newNames(n.noun, wanted, n.matches)
	for name := range n.seen {
		other.allow([]byte(name))
	}
	return &other
}

// pending reports whether a wanted name has yet to be seen.
func (n *names) pending() bool { return slices.Contains(n.met, false) }

// globMatches ignores letter case. A name matches itself, whatever characters it has.
func globMatches(pattern, name string) bool {
	plain := strings.NewReplacer("/", "\x00") // a slash is nothing special in a table's name
	matched, _ := path.Match(plain.Replace(strings.ToLower(pattern)), plain.Replace(strings.ToLower(name)))
	return matched || strings.EqualFold(pattern, name)
}

// qualified is TABLE.COLUMN, with a separator that tells the two apart whatever dots they have.
func qualified(rec *record.Record, column string) []byte {
	return []byte(render.TableOf(rec) + tableEnd + column)
}

const tableEnd = "\x00"

// columnMatches tests a qualified name against COLUMN or TABLE.COLUMN.
func columnMatches(pattern, name string) bool {
	table, column, _ := strings.Cut(name, tableEnd)
	return globMatches(pattern, column) || strings.Contains(pattern, ".") && globMatches(pattern, table+"."+column)
}

// shown returns the names that the stream holds, as a user would type them.
func (n *names) shown() (all []string) {
	for name := range n.seen {
		if name != "" {
			all = append(all, strings.Replace(name, tableEnd, ".", 1))
		}
	}
	slices.Sort(all)
	return all
}

// list spells the names that the stream holds.
func (n *names) list() string {
	all := n.shown()
	shown := all[:min(len(all), namesListed)]
	for i := range shown {
		shown[i] = say.Word(shown[i])
	}
	if len(all) > len(shown) {
		return fmt.Sprintf("%s and %d more", strings.Join(shown, ", "), len(all)-len(shown))
	}
	return strings.Join(shown, ", ")
}

// reportMissing points out each wanted name that the stream never had.
func (n *names) reportMissing(report *say.Reporter) {
	for i, want := range n.wanted {
		switch near, all := n.nearest(want), n.list(); {
		case n.met[i]:
		case near != "":
			report.Warn("the stream has no %s %s; did you mean %s?", n.noun, say.Word(want), say.Word(near))
		case all != "":
			report.Info("the stream has no %s %s; it has %s", n.noun, say.Word(want), all)
		default:
			report.Info("the stream has no %s %s, nor any other", n.noun, say.Word(want))
		}
	}
}

func (n *names) nearest(want string) (near string) {
	want = strings.ToLower(want)
	best := 2 + len(want)/4
	for _, name := range n.shown() {
		distance := smetrics.WagnerFischer(want, strings.ToLower(name), 1, 1, 1)
		if path.Base(want) == strings.ToLower(path.Base(name)) {
			distance = 0
		}
		if slices.Equal(slices.Sorted(slices.Values([]byte(want))), slices.Sorted(slices.Values([]byte(name)))) {
			distance = 1 // letters swapped
		}
		if want != "" && distance < best {
			near, best = name, distance
		}
	}
	return near
}
