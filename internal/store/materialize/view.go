package materialize

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/scratch"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
)

// View reads as an area did at one serial. It is a file from some other serial with the
// trail's bytes laid over it, and costs what lies between the two, not the size of the area.
//
// The file may be a shadow that a writer is changing, with no lock between them. That is safe
// because a writer puts each change in the trail before it makes it in the shadow. So a view
//
//  1. reads the shadow,
//  2. then takes in whatever has been added to the trail, which includes every change that it can have seen,
//  3. and gives each byte that was changed after its serial the old value of the first such change.
//
// A View is not safe for concurrent use.
type View struct {
	Kind  record.Kind
	State record.State
	// Rebuilt says that the file was made from a dump.
	Rebuilt bool

	name   string
	serial uint64
	file   *os.File
	edits  *edits
	tail   *tail // nil if the file holds still
	moved  bool  // the area has transactions that the file may or may not have
	sized  bool  // State is known
	ours   bool  // the transaction that the tail is in is this area's
	rec    record.Record

	window []byte // whole units, as they were last read
	start  int64
}

// Size is the area's size.
func (v *View) Size() int64 { return v.State.Size }

// Close frees the file and the scratch space.
func (v *View) Close() error {
	v.edits.log.Reset()
	return v.file.Close()
}

// ReadAt implements io.ReaderAt.
func (v *View) ReadAt(p []byte, offset int64) (int, error) {
	n := int(max(min(int64(len(p)), v.Size()-offset), 0))
	if end := offset + int64(n); n > 0 && (offset < v.start || end > v.start+int64(len(v.window))) {
		if err := v.load(offset, end); err != nil {
			v.window = v.window[:0]
			return 0, err
		}
	}
	if n > 0 {
		copy(p[:n], v.window[offset-v.start:])
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (v *View) load(offset, end int64) error {
	const readAhead = 128 << 10
	if last := v.start + int64(len(v.window)); offset >= last && offset < last+readAhead/4 { // a scan, which may skip a few pages
		end = max(end, min(offset+min(2*int64(len(v.window)), readAhead), v.Size()))
	}
	v.start = offset - offset%unitSize
	v.window = append(v.window[:0], make([]byte, (end-v.start+unitSize-1)/unitSize*unitSize)...)
	if err := overlay.ReadPadded(v.file, v.window, v.start); err != nil {
		return err
	}
	if err := v.catchUp(); err != nil {
		return err
	}
	for at := 0; at < len(v.window); at += unitSize {
		if err := v.edits.apply((v.start+int64(at))/unitSize, v.window[at:at+unitSize]); err != nil {
			return err
		}
	}
	return nil
}

func (v *View) catchUp() error {
	if v.tail == nil {
		return nil
	}
	err := v.tail.read(func(raw record.Raw) error {
		kind := raw.Type()
		if kind == record.TypeBegin {
			v.ours = string(raw.Text("area")) == v.name
		}
		if !v.ours || kind != record.TypeBegin && kind != record.TypePage {
			return nil
		}
		if err := raw.Decode(&v.rec); err != nil {
			return err
		} else if v.rec.Op == record.Add {
			return trail.Stop
		}
		return v.take(&v.rec)
	})
	if errors.Is(err, trail.Stop) { // the area was removed and added again, so its old shadow will not change any more
		v.tail, err = nil, nil
	}
	return err
}

var errSpliced = errors.New("bytes were inserted or removed since, so it cannot be read back from a later state")

// take adds a record of one of the area's transactions.
func (v *View) take(rec *record.Record) error {
	v.moved = true
	switch undo := rec.Serial > v.serial; {
	case rec.Splice:
		return errSpliced
	case rec.Type == record.TypePage:
		return v.edits.add(rec, undo)
	case rec.Type == record.TypeBegin && undo && !v.sized && rec.Op == record.Add:
		return fmt.Errorf("%s was not yet an area at serial %d; choose a later point", v.name, v.serial)
	case rec.Type == record.TypeBegin && undo && !v.sized && rec.Old != nil:
		v.State, v.sized = *rec.Old, true
	}
	return nil
}

// lay takes in the trail between a file that has every change up to first, and none after last, and the view's serial.
// The area's state is atLast then.
func (v *View) lay(t *trail.Trail, first, last uint64, atLast record.State) error {
	v.State = atLast
	err := PagesOf(t, v.name, min(first, v.serial), last, v.take)
	v.sized = true
	return err
}

func (v *View) prove() error {
	state, err := record.StateOf(io.NewSectionReader(v, 0, v.Size()))
	if err == nil && state != v.State {
		return fault.Damagedf("%s, taken back to serial %d, does not match its checksum; run ctlfile verify --deep", v.name, v.serial)
	}
	return err
}

// ScratchDir returns where copies of a source's areas are best kept. It prefers the control directory to /tmp, which may be memory.
func ScratchDir(src store.Source) string {
	if db, local := src.(*store.DB); local && os.Getenv("TMPDIR") == "" && unix.Access(db.Path(), unix.W_OK) == nil {
		return db.Path()
	}
	return ""
}

// View opens an area as it was at p.Until, from the shadow or a dump, whichever is nearer. If that one
// fails, the other serves. p.Dumps may be nil, to have them listed only if they are needed. Close the view.
func (p Plan) View(span catalogue.AreaSpan) (*View, error) {
	p.Until, p.Exact, p.Fallback = min(p.Until, span.Last), true, true
	ways := []func(catalogue.AreaSpan) (*View, error){p.viewOfShadow, p.viewOfDump, p.viewOfLaterDump}
	if p.dumpIsNearer(span) {
		ways[0], ways[1] = ways[1], ways[0]
	}
	var failure error
	for _, way := range ways {
		v, err := way(span)
		if v != nil && failure != nil {
			p.Say.Warn("%v\nread %s from another starting point", failure, span.Name)
		}
		if v != nil {
			return v, nil
		}
		failure = cmp.Or(failure, err)
	}
	return nil, cmp.Or(failure, fmt.Errorf("%s is in %w, so its state at serial %d is not kept here", span.Name, ErrNoDump, p.Until))
}

func (p Plan) dumps() (catalogue.Catalogue, error) {
	if p.Dumps != nil {
		return p.Dumps, nil
	}
	return catalogue.List(p.Source)
}

// shadowed returns the area if the source keeps a shadow of it.
func (p Plan) shadowed(span catalogue.AreaSpan) (*store.DB, *control.Area) {
	if db, local := p.Source.(*store.DB); local && span.Last == catalogue.Newest {
		return db, p.Control.Area(span.Name)
	}
	return nil, nil
}

// dumpIsNearer weighs the two ways in stored bytes of trail, each of which costs about as much as three bytes restored.
func (p Plan) dumpIsNearer(span catalogue.AreaSpan) bool {
	_, a := p.shadowed(span)
	if a == nil {
		return false
	}
	t, err := p.Source.Trail()
	if err != nil {
		return false
	}
	back := t.Distance(min(p.Until, a.Serial), a.Serial) - a.Size/3
	if back <= 0 {
		return false
	}
	dumps, _ := p.dumps() // if they cannot be listed, they are not nearer
	chain := dumps.Chain(span, p.Until)
	return chain != nil && t.Distance(chain.Tip().Header.Serial, p.Until) < back
}

// Each way to a view returns none, and no error, if it has nothing to start from.

// alwaysProved is the size up to which a shadow is too cheap to check for its stamp to be taken on trust.
const alwaysProved = 16 << 20

func (p Plan) viewOfShadow(span catalogue.AreaSpan) (v *View, err error) {
	db, a := p.shadowed(span)
	if a == nil {
		return nil, nil
	}
	file, err := os.Open(db.ShadowPath(a.Name))
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	v = p.newView(a.Name, a.Kind, file, a.Size)
	defer closeOnError(&v, &err)
	info, err := file.Stat()
	if err != nil {
		return v, err
	}
	t, err := db.TrailAt(p.Control)
	if err != nil {
		return v, err
	}
	if err := v.lay(t, a.Shadow.Serial, a.Serial, a.State); err != nil {
		return v, err
	}
	v.tail, v.moved = tailOf(p.Control, t), a.Shadow.Serial < a.Serial
	if err := v.catchUp(); err != nil {
		return v, err
	}
	// Only the writer's own changes excuse a stamp that is not the one it left.
	if v.Size() <= alwaysProved || v.tail == nil || a.Shadow.Stamp == "" || disk.Stamp(info) != a.Shadow.Stamp && !v.moved {
		err = v.prove()
	}
	return v, err
}

func (p Plan) viewOfDump(span catalogue.AreaSpan) (*View, error) {
	job, file, err := p.rebuild(span)
	if file == nil {
		return nil, err
	}
	v := p.newView(span.Name, job.Kind, file, 0)
	v.State, v.Rebuilt = job.State, true
	return v, nil
}

func (p Plan) viewOfLaterDump(span catalogue.AreaSpan) (v *View, err error) {
	later := p
	if later.Dumps, err = p.dumps(); err != nil {
		return nil, err
	}
	chain := later.Dumps.ChainAfter(span, p.Until)
	if chain == nil {
		return nil, nil
	}
	later.Until = chain.Tip().Header.Serial
	job, file, err := later.rebuild(span)
	if file == nil {
		return nil, err
	}
	v = p.newView(span.Name, job.Kind, file, job.State.Size)
	v.Rebuilt = true
	defer closeOnError(&v, &err)
	t, err := p.Source.Trail()
	if err != nil {
		return v, err
	}
	if err := v.lay(t, job.Serial, job.Serial, job.State); err != nil {
		return v, err
	}
	return v, v.prove()
}

// rebuild makes an area in a nameless file. The file is nil if that cannot be done.
func (p Plan) rebuild(span catalogue.AreaSpan) (job *Job, file *os.File, err error) {
	if p.Dumps, err = p.dumps(); err != nil {
		return nil, nil, err
	}
	if file, err = scratch.File(ScratchDir(p.Source)); err != nil {
		return nil, nil, err
	}
	job = &Job{AreaSpan: span, File: file}
	if err = p.Run([]*Job{job}); err != nil || !job.Made {
		_ = file.Close() // it is scratch space
		return nil, nil, cmp.Or(err, job.Damage)
	}
	return job, file, nil
}

func (p Plan) newView(name string, kind record.Kind, file *os.File, size int64) *View {
	return &View{Kind: kind, name: name, serial: p.Until, file: file, edits: newEdits(size, ScratchDir(p.Source))}
}

func closeOnError(v **View, err *error) {
	if *err != nil {
		_ = (*v).Close() // it was only read
		*v = nil
	}
}

// Backward makes a job's area, which no dump from p.Until or before holds, by taking a later state back.
func (p Plan) Backward(j *Job) error {
	v, err := p.View(j.AreaSpan)
	if err != nil {
		return err
	}
	defer v.Close()
	if err := overlay.Copy(j.File, io.NewSectionReader(v, 0, v.Size())); err != nil {
		return err
	}
	if j.State, err = record.StateOf(io.NewSectionReader(j.File, 0, v.Size())); err == nil && j.State != v.State {
		return fault.Damagedf("%s, taken back to serial %d, does not match its checksum; run ctlfile verify --deep", j.Name, v.serial)
	}
	j.Made, j.Serial, j.Kind = err == nil, v.serial, v.Kind
	return err
}
