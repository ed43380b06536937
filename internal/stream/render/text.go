package render

import (
	"bufio"
	"fmt"
	"strings"

	"github.com/rivo/uniseg"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/store/point"
)

const (
	alignedLines = 256 // lines are aligned this many at a time, so that memory stays bounded
	widestColumn = 40  // a longer table name or key does not push the other lines out
)

// text is the format for people: a heading for each transaction, and a line for each change.
type text struct {
	Options
	palette
	out *bufio.Writer

	lines  []line
	held   int // bytes in lines
	area   string
	old    *record.State
	kind   record.Kind
	shown  bool // the transaction has had a line
	hidden bool // it has pages that were not shown
}

var opStyles = map[record.Op]style{
	record.Insert: green, record.Update: yellow, record.Delete: red,
	record.Create: green, record.Alter: yellow, record.Drop: red,
}

func (t *text) write(rec *record.Record) error {
	switch rec.Type {
	case record.TypeRow, record.TypeSchema:
		t.change(rec)
		return nil
	case record.TypePage:
		if !t.Pages {
			t.hidden = true
			return nil
		}
	}
	t.writeAligned()
	switch rec.Type {
	case record.TypeBegin:
		t.area, t.old, t.kind, t.shown, t.hidden = rec.Area, rec.Old, rec.Kind, false, false
		t.heading(rec)
	case record.TypeCommit:
		t.commit(rec)
	case record.TypePage:
		t.shown = true
		t.page(rec)
	case record.TypeGap:
		t.shown = true
		fmt.Fprintf(t.out, "  %s     %s  rows unknown: %s\n", t.in(red, "gap"), say.Escape(TableOf(rec)), say.Escape(rec.Reason))
	case record.TypeMark, record.TypeRun, record.TypeNote:
		t.event(rec)
	}
	return nil
}

func (t *text) change(rec *record.Record) {
	l := spelling{t.Full, t.palette}.change(rec)
	if rec.Area != t.area && rec.Area != "" && rec.Table != "" {
		l.subject = say.Escape(rec.Area) + ":" + l.subject
	}
	t.lines, t.held, t.shown = append(t.lines, l), t.held+len(l.key)+len(l.detail), true
	if len(t.lines) == alignedLines || t.held > bufferSize {
		t.writeAligned()
	}
}

func (t *text) finish(bool) { t.writeAligned() }

// writeAligned writes the lines that were held back to be aligned.
func (t *text) writeAligned() {
	var subjects, keys int
	for _, l := range t.lines {
		subjects, keys = Widen(subjects, l.subject), Widen(keys, l.key)
	}
	for _, l := range t.lines {
		s := "  " + t.in(opStyles[l.op], Pad(say.Escape(string(l.op)), len(record.Insert))) + "  " + t.in(cyan, Pad(l.subject, subjects)) + "  "
		if l.key != "" {
			s += Pad(l.key, keys) + "  "
		}
		fmt.Fprintln(t.out, strings.TrimRight(s+l.detail, " "))
	}
	t.lines, t.held = t.lines[:0], 0
}

// Widen returns the width of a column that must also hold s.
func Widen(width int, s string) int {
	if w := columns(s); w <= widestColumn {
		return max(width, w)
	}
	return width
}

// Pad fills s out with spaces to a width on a terminal.
func Pad(s string, width int) string { return s + strings.Repeat(" ", max(0, width-columns(s))) }

func columns(s string) int {
	for i := range len(s) {
		if s[i] >= 0x80 {
			return uniseg.StringWidth(s)
		}
	}
	return len(s)
}

func (t *text) heading(rec *record.Record) {
	parts := []string{"transaction"}
	if rec.Serial != 0 {
		parts[0] = fmt.Sprint("serial ", rec.Serial)
	}
	if !rec.Time.IsZero() {
		parts = append(parts, point.Spell(rec.Time))
	}
	parts = append(parts, say.Escape(rec.User))
	if rec.User == "" {
		parts[len(parts)-1] = "(unknown user)"
	}
	heading := t.in(bold, strings.Join(parts, "  "))
	if rec.Area != "" {
		heading += "  " + say.Escape(rec.Area)
	}
	if remarks := remarks(rec); len(remarks) > 0 {
		heading += "  " + t.in(dim, "("+say.Escape(strings.Join(remarks, ", "))+")")
	}
	if rec.Process != nil {
		heading += "  by " + say.Escape(rec.Process.String())
	}
	fmt.Fprintln(t.out, heading)
}

func remarks(rec *record.Record) (list []string) {
	add := func(applies bool, format string, args ...any) {
		if applies {
			list = append(list, fmt.Sprintf(format, args...))
		}
	}
	add(rec.Program != "", "%s", rec.Program)
	add(rec.Run != 0, "run %d", rec.Run)
	add(rec.Attribution == record.Shared, "shared: may be another process's")
	add(rec.Op == record.Add, "area added")
	add(rec.Op == record.Restore, "restored in place")
	if rec.Merged && !rec.Since.IsZero() {
		list = append(list, "merged since "+point.Spell(rec.Since))
	}
	add(rec.Merged && rec.Since.IsZero(), "merged")
	add(len(rec.Undoes) > 0, "undoes %s", spans(rec.Undoes))
	add(rec.Note != "", "note %q", rec.Note)
	add(rec.Restart != "", "restart %q", rec.Restart)
	return list
}

func spans(list []record.Span) string {
	const most = 8
	text := strings.Trim(fmt.Sprint(list[:min(len(list), most)]), "[]")
	if len(list) > most {
		text += " …"
	}
	return text
}

// commit accounts for a transaction that would otherwise look empty.
func (t *text) commit(rec *record.Record) {
	if t.shown || !t.hidden {
		return
	}
	what := "bytes changed, but no rows"
	if t.kind == record.File {
		what = "bytes changed"
	}
	if t.old != nil && rec.New != nil && t.old.Size != rec.New.Size {
		what += fmt.Sprintf("; size %d -> %d", t.old.Size, rec.New.Size)
	}
	fmt.Fprintln(t.out, "  "+t.in(dim, what+" (see --pages)"))
}

func (t *text) event(rec *record.Record) {
	var what string
	switch {
	case rec.Type == record.TypeMark:
		what = "mark " + say.Word(rec.Name)
	case rec.Type == record.TypeNote:
		what = "note"
	case rec.Op == record.Start:
		what = fmt.Sprintf("run %d starts", rec.Run)
	case rec.Status != nil:
		what = fmt.Sprintf("run %d ends with status %d", rec.Run, *rec.Status)
	default:
		what = fmt.Sprintf("run %d ends", rec.Run)
	}
	if !rec.Time.IsZero() {
		what += "  " + point.Spell(rec.Time)
	}
	for _, more := range []string{rec.User, rec.Program, rec.Note} {
		if more != "" && rec.Op != record.Finish {
			what += "  " + more
		}
	}
	fmt.Fprintln(t.out, t.in(dim, "-- "+say.Escape(what)))
}
