// Package filter is auditfilter: it selects records from a stream, decoding
// no more of each than the selection needs.
package filter

import (
	"cmp"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/stream"
	"afterlook/internal/stream/filter/where"
)

// Selection is what to keep. Each list is a choice, and an empty one allows anything.
type Selection struct {
	window            stream.Window
	users             names
	programs          names
	areas             names
	runs, serials     spans
	processes, logins names
	attributions      []record.Attribution

	tables       names
	ops          []record.Op
	keys         []key
	columns      names
	where        []*where.Condition
	whereColumns names
	pages        spans
	types        []record.Type

	invert, dependents bool
	onlyColumns        names // as COLUMN or TABLE.COLUMN
	net, blame         bool
	typed              []string // each flag, for the header
	cuts               []string // what identifies the selection, if it may cut into a transaction
	say                *say.Reporter
}

var (
	allOps          = []record.Op{record.Insert, record.Update, record.Delete, record.Create, record.Alter, record.Drop}
	allAttributions = []record.Attribution{record.ByContext, record.ByRun, record.Shared, record.Unknown}
	allTypes        = []record.Type{record.TypeRow, record.TypeSchema, record.TypePage, record.TypeGap,
		record.TypeBegin, record.TypeCommit, record.TypeMark, record.TypeRun, record.TypeNote}
)

// Flag is one flag as the user gave it, under its long name.
type Flag struct {
	Name  string
	Value *string // nil for a flag that takes none
}

// Flags are all that the user gave.
type Flags []Flag

func (given Flags) has(name string) bool {
	return slices.ContainsFunc(given, func(f Flag) bool { return f.Name == name })
}

func (given Flags) values(name string) (values []string) {
	for _, f := range given {
		if f.Name == name {
			values = append(values, *f.Value)
		}
	}
	return values
}

func (given Flags) last(name string) (value *string) {
	for _, f := range given {
		if f.Name == name {
			value = f.Value
		}
	}
	return value
}

func (given Flags) typed() (typed []string) {
	for _, f := range given {
		text := "--" + f.Name
		if f.Value != nil {
			text += " " + say.Word(*f.Value)
		}
		typed = append(typed, text)
	}
	return typed
}

// Parse makes a selection of the flags.
func Parse(report *say.Reporter, given Flags) (s *Selection, err error) {
	s = &Selection{say: report, invert: given.has("invert"), dependents: given.has("with-dependents"), net: given.has("net"), blame: given.has("blame"), typed: given.typed()}
	if err := cmp.Or(s.parseTransactionFlags(given), s.parseChangeFlags(given)); err != nil {
		return nil, err
	}
	s.cuts = s.identify(given)
	return s, s.check()
}

func exactly(want, name string) bool { return want == name }

func (s *Selection) parseTransactionFlags(given Flags) error {
	s.users = newNames("user", given.values("user"), exactly)
	s.logins = newNames("login", given.values("login"), exactly)
	s.processes = newNames("process", given.values("process"), processMatches)
	s.programs = newNames("program", given.values("program"), func(want, name string) bool { return want == name || want == path.Base(name) })
	var areas []string
	for _, typed := range given.values("area") {
		area, err := store.StreamArea(s.say, typed)
		if err != nil {
			return err
		}
		areas = append(areas, area)
	}
	s.areas = newNames("area", areas, exactly)
	var errs [4]error
	s.runs, errs[0] = parseSpans("run", given.values("run"))
	s.serials, errs[1] = parseSpans("serial", given.values("serial"))
	s.attributions, errs[2] = parseWords("attribution", given.values("attribution"), allAttributions)
	s.window, errs[3] = stream.ParseWindow(s.say, given.last("since"), given.last("until"))
	return cmp.Or(errs[:]...)
}

func (s *Selection) parseChangeFlags(given Flags) error {
	s.tables = newNames("table", given.values("table"), globMatches)
	s.columns = newNames("column", given.values("column"), globMatches)
	s.onlyColumns = newNames("column", given.values("only-column"), columnMatches)
	for _, text := range given.values("key") {
		s.keys = append(s.keys, parseKey(text))
	}
	var named []string
	for _, text := range given.values("where") {
		cond, err := where.Compile(s.say, text)
		if err != nil {
			return err
		}
		s.where, named = append(s.where, cond), append(named, cond.Columns...)
	}
	s.whereColumns = newNames("column", slices.Compact(slices.Sorted(slices.Values(named))), strings.EqualFold)
	var errs [3]error
	s.pages, errs[0] = parseSpans("page", given.values("page"))
	s.ops, errs[1] = parseWords("op", given.values("op"), allOps)
	s.types, errs[2] = parseWords("type", given.values("type"), allTypes)
	return cmp.Or(errs[:]...)
}

// identify spells a selection that may cut into a transaction, so that two which could keep different rows of one differ.
func (s *Selection) identify(given Flags) []string {
	switch {
	case !s.byChange() && !s.reshapes():
		return nil
	case s.invert || s.dependents || s.net: // then every flag has a say in what is kept of a transaction
		return []string{"(" + strings.Join(s.typed, " ") + ")"}
	}
	rowFlags := []string{"table", "op", "key", "column", "where", "page", "type", "only-column"}
	return []string{strings.Join(slices.DeleteFunc(slices.Clone(given), func(f Flag) bool { return !slices.Contains(rowFlags, f.Name) }).typed(), " ")}
}

func (s *Selection) check() error {
	anything := s.byTransaction() || s.byChange() || s.areas.any() || s.window.IsSet()
	switch {
	case (s.invert || s.dependents) && !anything:
		return fault.Usagef("--invert and --with-dependents need another flag that selects something")
	case len(s.pages) > 0 && (s.byRow() || s.reshapes()):
		return fault.Usagef("--page selects page records, which have no table, op, key or column; use one or the other")
	case s.blame && (s.net || s.dependents):
		return fault.Usagef("--blame cannot be used with --net or --with-dependents")
	}
	return nil
}

func parseWords[W ~string](flag string, values []string, known []W) (words []W, err error) {
	for _, value := range values {
		for text := range strings.SplitSeq(value, ",") {
			word := W(strings.ToLower(strings.TrimSpace(text)))
			if !slices.Contains(known, word) {
				return nil, fault.Usagef("there is no %s %q; use one of %v", flag, text, known)
			}
			words = append(words, word)
		}
	}
	return words, nil
}

type spans []record.Span

func (list spans) allow(n uint64) bool {
	return len(list) == 0 || slices.ContainsFunc(list, func(s record.Span) bool { return s.Contains(n) })
}

var (
	dash = regexp.MustCompile(`\s*(?:\.\.|–|-)\s*`)
	// thousands could be one number or a list.
	thousands = regexp.MustCompile(`^\d{1,3}( \d{3})+$|^\d{1,3}(,\d{3})*,0\d\d(,\d{3})*$`)
)

// parseSpans reads lists of numbers and ranges, also as they are printed: "serial 7", "3-5 9".
func parseSpans(flag string, values []string) (list spans, err error) {
	for _, value := range values {
		items := strings.FieldsFunc(dash.ReplaceAllString(strings.TrimLeft(strings.TrimPrefix(value, flag), "s:"), "-"), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
		if len(items) == 0 || thousands.MatchString(value) {
			items = []string{"?"}
		}
		for _, text := range items {
			from, to, isRange := strings.Cut(strings.TrimPrefix(text, flag+":"), "-")
			if !isRange {
				to = from
			}
			first, ok1 := parseBound(from, 1)
			last, ok2 := parseBound(to, 1<<63-1)
			if !ok1 || !ok2 || from+to == "" || first > last {
				return nil, fault.Usagef("--%s %s is not a number or a range; write 7, 7-9, 7- or -9, with the lower number first and nothing between its digits", flag, say.Word(value))
			}
			list = append(list, record.Span{First: first, Last: last})
		}
	}
	return list, nil
}

func parseBound(text string, open uint64) (uint64, bool) {
	if text == "" {
		return open, true
	}
	n, err := strconv.ParseUint(text, 10, 63)
	return n, err == nil
}

// byTransaction reports whether whole transactions are chosen by more than their area and the window.
func (s *Selection) byTransaction() bool {
	return s.users.any() || s.programs.any() || len(s.runs)+len(s.serials)+len(s.attributions) > 0 || s.byProcess()
}

func (s *Selection) byProcess() bool { return s.processes.any() || s.logins.any() }

// byRow reports whether a flag is set that only a row or schema record can meet.
func (s *Selection) byRow() bool { return s.tables.any() || len(s.ops) > 0 || s.byValue() }

// byValue reports whether rows must be decoded.
func (s *Selection) byValue() bool { return len(s.keys)+len(s.where) > 0 || s.columns.any() }

func (s *Selection) byChange() bool { return s.byRow() || len(s.pages)+len(s.types) > 0 }

// reshapes reports whether the rows that are selected are then made into something else.
func (s *Selection) reshapes() bool { return s.onlyColumns.any() || s.net || s.blame }

func (s *Selection) selective() bool {
	return s.byTransaction() || s.byChange() || s.invert || s.dependents
}

func (s *Selection) allowsType(t record.Type) bool {
	return len(s.types) == 0 || slices.Contains(s.types, t)
}

// describe makes a header true of the stream once it is filtered.
func (s *Selection) describe(h *record.Header) {
	h.Filters = slices.Concat(h.Filters, s.typed)
	h.Cuts = slices.Concat(h.Cuts, s.cuts)
	h.Inverted = h.Inverted || s.invert
	h.Selective = h.Selective || s.selective() || s.reshapes()
	h.Pages = h.Pages && !s.onlyColumns.any()
	if s.net {
		h.Follow, h.Cuts[len(h.Cuts)-1] = false, fmt.Sprint(s.cuts[0], " after serial ", h.Since)
	}
	h.Bounded = h.Bounded || s.window.IsSet()
	if s.invert {
		h.Pages = h.Pages && len(s.pages) == 0 && !slices.Contains(s.types, record.TypePage)
		return
	}
	h.Pages = h.Pages && !s.byRow() && s.allowsType(record.TypePage)
	h.Rows = h.Rows && len(s.pages) == 0 && (s.allowsType(record.TypeRow) || s.allowsType(record.TypeSchema))
	if s.areas.any() {
		h.Areas = slices.DeleteFunc(slices.Clone(s.areas.wanted), func(area string) bool { return h.Areas != nil && !slices.Contains(h.Areas, area) })
	}
}
