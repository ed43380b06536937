package history

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/position"
)

// maxUndoes keeps a label well inside a record's limits.
const maxUndoes = 50_000

// Undoes returns serials as a label's Undoes or Replays. Of very many it keeps the newest, which are those that a restart asks about.
func Undoes(serials position.Spans) []record.Span { return serials[max(len(serials)-maxUndoes, 0):] }

// missing is the transactions that areas which were restored in place do not hold.
// The label that makes those areas live again undoes them, so that no job resumes after work that is gone.
type missing struct {
	serials      position.Spans
	transactions int64
	areas, users []string
}

// findMissing compares the named areas' positions with the trail.
func findMissing(db *store.DB, names ...string) (m missing) {
	f, err := position.Load(db.Root)
	if err != nil {
		return m // they were not restored by dumpr, so nothing is known of them
	}
	since, areas := uint64(math.MaxUint64), map[string]*position.Area{}
	for _, name := range names {
		if a := f.Area(name); a != nil {
			areas[name], since = a, min(since, a.Serial)
			if len(a.Undone) > 0 {
				since = min(since, a.Undone[0].First-1)
			}
		}
	}
	t, err := db.Trail()
	if err == nil {
		err = eachFrame(t, since, func(_, rec *record.Record) {
			if a := areas[rec.Area]; rec.Type == record.TypeBegin && a != nil && !a.Holds(rec.Serial) {
				m.add(rec)
			}
		})
	}
	if err != nil {
		db.Say.Warn("%v\nwhat the restore left out from there on is not known, so ctlfile restart may give a value from that work", err)
	}
	return m
}

func (m *missing) add(begin *record.Record) {
	m.serials = m.serials.With(record.Span{First: begin.Serial, Last: begin.Serial})
	m.transactions++
	m.areas, m.users = withName(m.areas, begin.Area), withName(m.users, cmp.Or(begin.User, "no known user"))
}

// withName adds to a set of names that is only for show, and so need not grow without end.
func withName(names []string, name string) []string {
	const most = 1000
	if len(names) == most || slices.Contains(names, name) {
		return names
	}
	return append(names, name)
}

// report names what is missing, if anything is, through a reporter's Warn or Info.
func (m missing) report(tell func(format string, args ...any)) {
	if m.transactions > 0 {
		tell("%s: left out %s, %s, by %s\nthe trail keeps that work; to add it, run auditcat | applylog, with auditfilter between them to choose",
			say.Some(m.areas), say.Count(m.transactions, "transaction"), Spell(m.serials), say.Some(m.users))
	}
}

// Abandoned finds and names what the areas are missing, and returns it as a label's Undoes.
func Abandoned(db *store.DB, names ...string) []record.Span {
	m := findMissing(db, names...)
	m.report(db.Say.Info)
	return Undoes(m.serials)
}

// BringUp makes areas that were restored in place live. How they differ from the
// trail's head is logged under label, and tell names the work that they are without.
func BringUp(db *store.DB, session *writer.Session, label record.Label, names []string, tell func(format string, args ...any)) error {
	m := findMissing(db, names...)
	label.Undoes, label.Restart = Undoes(m.serials), ""
	if err := session.SetStatus(control.Up, &label, names...); err != nil {
		return err
	}
	for _, name := range names {
		db.Say.Info("%s is up, and is captured again", name)
	}
	m.report(tell)
	return position.Forget(db.Root, names...)
}

// Spell names some serials, or the first few and the last of them.
func Spell(serials position.Spans) string {
	const most = 8
	var words []string
	for _, span := range serials[:min(len(serials), most)] {
		words = append(words, span.String())
	}
	if len(serials) > most {
		words = append(words, fmt.Sprintf("… %d", serials[len(serials)-1].Last))
	}
	if len(serials) == 1 && serials[0].First == serials[0].Last {
		return "serial " + words[0]
	}
	return "serials " + strings.Join(words, ", ")
}
