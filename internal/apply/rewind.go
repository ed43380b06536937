package apply

import (
	"bytes"
	"cmp"
	"errors"
	"io"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/internal/apply/script"
	"afterlook/internal/apply/sqlrows"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/scratch"
	"afterlook/internal/base/tally"
	"afterlook/internal/sqlite/conn"
	"afterlook/internal/sqlite/walwrite"
)

// rewindRows is the size from which an undo is worth making by pages.
const rewindRows = 2000

// errNeedsRows means that an undo by pages would not give what one by rows gives.
var errNeedsRows = errors.New("the undo must go by rows")

// pageLog keeps a stream's pages, for as long as it may be an unbroken run of one database's transactions that change only rows.
// If nothing has been logged there since, then to put the old pages back is to undo the rows, and no conflict is possible.
type pageLog struct {
	units     scratch.Units
	unfit     bool
	area      string
	newest    record.State // after the last transaction
	counts    tally.Counts // of what an undo makes
	sequences bool         // it raises AUTOINCREMENT counters
}

// keepPages has the script's pages kept, if the job is one that could use them.
func (j *job) keepPages() {
	h := &j.script.Header
	if j.Undo && !j.Rows && !j.SQL && !j.json && h.Source == record.FromTrail && h.Pages && partOf(h) == "" {
		j.script.Observe = j.pages.add
	}
}

func (p *pageLog) add(raw record.Raw) error {
	kind := raw.Type()
	switch {
	case p.unfit || !kind.IsChange() && kind != record.TypeBegin && kind != record.TypeCommit:
		return nil
	case kind == record.TypePage:
		return p.units.Add(0, raw)
	case kind == record.TypeRow && string(raw.Text("table")) != sqlrows.SequenceTable:
		p.count(raw.Text("op"))
		return nil
	}
	var rec record.Record
	if err := raw.Decode(&rec); err != nil {
		return err
	}
	p.unfit = !p.fits(&rec)
	if p.unfit {
		p.units.Reset()
	}
	if p.unfit || kind == record.TypeRow {
		return nil
	}
	return p.units.Add(0, raw)
}

func (p *pageLog) count(op []byte) {
	switch string(op) {
	case string(record.Insert):
		p.counts.Deletes++
	case string(record.Delete):
		p.counts.Inserts++
	default:
		p.counts.Updates++
	}
}

func (p *pageLog) fits(rec *record.Record) bool {
	switch rec.Type {
	case record.TypeBegin:
		follows := rec.Old != nil && (p.area == "" || rec.Area == p.area && *rec.Old == p.newest)
		p.area = rec.Area
		// An application's own label is a row that the stream leaves out, and that an undo leaves alone.
		return follows && rec.Kind == record.SQLite && rec.Op == "" && (rec.Attribution != record.ByContext || rec.Action != "")
	case record.TypeCommit:
		if rec.New != nil {
			p.newest = *rec.New
		}
		return rec.New != nil
	case record.TypeGap: // in a module's storage, which the pages hold all the same
		return rec.Table != ""
	case record.TypeRow: // of sqlite_sequence
		before, _ := rec.Before.Get("seq")
		after, kept := rec.After.Get("seq")
		p.sequences = true
		return kept && after.Int >= before.Int
	default:
		return false
	}
}

// rewindEditor undoes by pages. It leaves the locking to the editor that would go by rows.
type rewindEditor struct {
	*sqliteEditor
	counts tally.Tally
	db     *walwrite.Database
	image  *overlay.Image
	after  record.State
}

func (e *rewindEditor) prepare() (err error) {
	if conn.Mode(e.area.path) != conn.WAL || !e.isNewest() {
		return errNeedsRows
	}
	e.engine, err = e.area.connect()
	return err
}

func (e *rewindEditor) isNewest() bool {
	return e.area.job.loggedState(e.area.Name) == e.area.job.pages.newest
}

func (e *rewindEditor) change() (err error) {
	log := &e.area.job.pages
	e.dropImage()
	if e.db, err = walwrite.Open(e.area.path); err != nil || !e.isNewest() || e.db.Size() != log.newest.Size {
		return errNeedsRows
	}
	e.image = overlay.New(e.db, e.db.Size(), "")
	player := overlay.NewPlayer(e.image, log.newest)
	var rec record.Record
	err = log.units.Records(0, log.units.Len(), true, func(raw record.Raw) error {
		if err := raw.Decode(&rec); err != nil {
			return err
		}
		return player.Play(&rec, true)
	})
	if errors.Is(err, record.ErrDamaged) { // the rows may still be sound, and will be checked one by one
		return errNeedsRows
	} else if err != nil {
		return err
	}
	e.after, e.counts.Applied = player.State, log.counts
	if err := e.checkHeader(); err != nil {
		return err
	}
	return e.keepSequences()
}

// checkHeader refuses to take back what open connections rely on never going back, such as the
// schema cookie that a VACUUM raises, and databases whose pages have room for an extension's use.
func (e *rewindEditor) checkHeader() error {
	var now, then [sqlitefile.HeaderSize]byte
	if err := errors.Join(overlay.ReadPadded(e.db, now[:], 0), e.image.ReadPadded(then[:], 0)); err != nil {
		return err
	}
	const reserved = 20
	// The page size and formats; the schema cookie up to the encoding; the kind of auto-vacuum.
	for _, fixed := range [][2]int{{0, 24}, {40, 60}, {64, 68}} {
		if now[reserved] != 0 || !bytes.Equal(now[fixed[0]:fixed[1]], then[fixed[0]:fixed[1]]) {
			return errNeedsRows
		}
	}
	return nil
}

// keepSequences leaves the AUTOINCREMENT counters as they are, so that no key is handed out twice.
func (e *rewindEditor) keepSequences() error {
	if !e.area.job.pages.sequences {
		return nil
	}
	root, err := sequencePage(io.NewSectionReader(e.db, 0, e.db.Size()))
	if err != nil || root == 0 {
		return errNeedsRows
	}
	at, now, then := int64(root-1)*int64(e.db.PageSize), make([]byte, e.db.PageSize), make([]byte, e.db.PageSize)
	if err := errors.Join(overlay.ReadPadded(e.db, now, at), e.image.ReadPadded(then, at)); err != nil {
		return err
	}
	const tableLeaf = 13
	if now[0] != tableLeaf || then[0] != tableLeaf { // then the counters are not all on this page
		return errNeedsRows
	}
	e.after.Sum += record.SumOf(at, now) - record.SumOf(at, then)
	_, err = e.image.WriteAt(now, at)
	return err
}

// sequencePage returns the root of sqlite_sequence, or 0 if a name in it might not fit on that page.
func sequencePage(db *io.SectionReader) (root uint32, err error) {
	f, err := sqlitefile.Open(db)
	if err != nil {
		return 0, err
	}
	objects, err := f.Schema()
	for _, o := range objects {
		const alwaysFits = 400
		if len(o.Name) > alwaysFits/2 { // UTF-16 may double it
			return 0, nil
		} else if o.Name == sqlrows.SequenceTable {
			root = o.Root
		}
	}
	return root, err
}

func (e *rewindEditor) tally() *tally.Tally { return &e.counts }

func (e *rewindEditor) changed() bool { return true }

// list shows the stream's own rows, turned round.
func (e *rewindEditor) list(out io.Writer) error {
	var rows scratch.Tape
	defer rows.Reset()
	err := e.area.each(func(t *script.Transaction) error {
		return t.Each(true, func(rec *record.Record) error {
			if rec.Type != record.TypeRow && rec.Type != record.TypePage {
				return nil
			}
			sqlrows.Invert(rec)
			return rows.Add(0, rec)
		})
	})
	return cmp.Or(err, listRecords(out, &rows))
}

func (e *rewindEditor) describe(s *step) error {
	s.Pages, s.Before, s.After = true, stateText(e.area.job.pages.newest), stateText(e.after)
	return nil
}

func (e *rewindEditor) save(*record.Writer) error { return nil }

func (e *rewindEditor) commit() (bool, error) {
	size := int64(e.db.PageSize)
	err := e.db.Commit(e.image.Reader(), func(yield func(uint32) bool) {
		for n := range e.image.Touched(e.db.PageSize) {
			if n*size < e.db.Size() && !yield(uint32(n+1)) {
				return
			}
		}
		for n := e.db.Size() / size; n*size < e.image.Size(); n++ { // all that the database grows by, even pages of zeros
			if !yield(uint32(n + 1)) {
				return
			}
		}
	})
	e.unlock()
	return err == nil, err
}

func (e *rewindEditor) dropImage() {
	if e.image != nil {
		e.image.Reset(0)
	}
	if e.db != nil {
		e.db.Close()
	}
	e.image, e.db = nil, nil
}

func (e *rewindEditor) unlock() {
	e.dropImage()
	e.sqliteEditor.unlock()
}

func (e *rewindEditor) close() {
	e.dropImage()
	e.sqliteEditor.close()
}

// tryRewind is try, by pages. After errNeedsRows it holds nothing, and the job may go by rows.
func (j *job) tryRewind() error {
	if len(j.areas) != 1 {
		return errNeedsRows
	}
	a := j.areas[0]
	if j.pages.unfit || j.pages.area != a.Name || !a.live || a.Kind != record.SQLite {
		return errNeedsRows
	}
	if err := j.switchEditor(a, &rewindEditor{sqliteEditor: &sqliteEditor{area: a}}, wayPages); err != nil {
		return err
	}
	err := j.try()
	if errors.Is(err, errNeedsRows) {
		j.pages.unfit = true
		return cmp.Or(j.switchEditor(a, &sqliteEditor{area: a}, wayRows), err)
	}
	return err
}

func (j *job) switchEditor(a *areaJob, e editor, way string) error {
	err := j.release()
	a.close()
	a.editor, j.way = e, way
	return err
}

// wasRewound finds out whether an interrupted undo by pages was committed. Its intent holds no changes to make again.
func (j *job) wasRewound(in *intent) (bool, error) {
	s, made := in.Steps[0], in.done > 0
	if spec, _, _ := j.area(s.Area); made || spec.Kind == "" {
		return made, nil
	}
	if err := j.sync([]string{s.Area}); err != nil {
		return false, err
	}
	t, err := j.trail()
	if err == nil && t.Head.Serial > in.Serial {
		var commit record.Record
		err = t.Read(in.Serial, t.Head.Serial, func(raw record.Raw) error {
			made = made || raw.Type() == record.TypeCommit && raw.Decode(&commit) == nil && commit.New != nil && stateText(*commit.New) == s.After
			return nil
		})
	}
	switch {
	case made || err != nil:
	case stateText(j.loggedState(s.Area)) == s.Before:
		j.say.Warn("an undo in %s was interrupted before it changed anything; to make it, run it again", s.Area)
	default:
		j.say.Warn("an undo in %s was interrupted, and later commits hide whether it was made; it was made whole or not at all, so run it again: "+
			"if it was made, it will stop at conflicts", s.Area)
	}
	return made, err
}
