package materialize

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
)

// File is a file to rebuild an area in, such as a *disk.File or an *os.File. Scratch files go beside it.
type File interface {
	overlay.Target
	io.ReaderAt
	Name() string
}

// ErrNoDump is matched when neither a dump nor the trail holds an area's contents.
var ErrNoDump = errors.New("no usable dump")

// Area makes dst, which is empty, hold an area as it was at a serial, and returns its proved state.
// It starts from the newest sound chain of dumps, or else from the transaction that added the area.
func Area(report *say.Reporter, src store.Source, name string, until uint64, dst File) (record.State, error) {
	c, err := src.Control()
	if err != nil {
		return record.State{}, err
	}
	span, found := catalogue.SpanAt(c, name, until)
	if !found {
		return record.State{}, fmt.Errorf("%s was not an area at serial %d", name, until)
	}
	until = min(until, span.Last)
	if span.Last == catalogue.Newest {
		until = min(until, c.Area(name).Serial)
	}
	dumps, err := catalogue.List(src)
	if err != nil {
		return record.State{}, err
	}
	job := &Job{AreaSpan: span, Target: dst}
	if err := (Plan{Say: report, Dumps: dumps, Until: until, Fallback: true, Label: "rebuilding " + name}).Run([]*Job{job}); err != nil {
		return record.State{}, err
	}
	var since uint64
	var state record.State
	if job.Chain != nil {
		since, state = job.Chain.Tip().Header.Serial, job.Area().State
	} else {
		added, err := FromAdd(src, span, until, dst)
		if err != nil {
			return state, errors.Join(job.Damage, err)
		}
		since, state = added.Serial, added.State
	}
	if since >= until {
		return state, nil
	}
	t, err := src.Trail()
	if err != nil {
		return state, err
	}
	return forward(t, name, since, until, dst, state)
}

// Added describes the transaction that added an area.
type Added struct {
	Serial uint64
	Kind   record.Kind
	State  record.State
}

// FromAdd makes dst, which is empty, hold an area as it was when it was added, if the trail has that by a serial.
func FromAdd(src store.Source, span catalogue.AreaSpan, until uint64, dst File) (Added, error) {
	none := fmt.Errorf("%s is in %w from serial %d or before", span.Name, ErrNoDump, until)
	if until == catalogue.Newest {
		none = fmt.Errorf("%s is in %w", span.Name, ErrNoDump)
	}
	if span.Last == catalogue.Newest && span.First == 0 { // named at init
		return Added{}, none
	}
	t, err := src.Trail()
	if err != nil {
		return Added{}, err
	}
	var first Added
	since := max(span.First, 1) - 1
	if start, err := t.Start(); err == nil { // of a removed area, First is only a bound, and may lie in what was pruned
		since = max(since, start.PrevSerial)
	}
	err = PagesOf(t, span.Name, since, min(until, span.Last), func(begin *record.Record) error {
		if begin.Op == record.Add {
			first = Added{Serial: begin.Serial, Kind: begin.Kind}
		}
		return trail.Stop
	})
	if _, pruned := errors.AsType[*trail.Pruned](err); pruned || err == nil && first.Serial == 0 {
		return first, none
	} else if err != nil {
		return first, err
	}
	first.State, err = forward(t, span.Name, first.Serial-1, first.Serial, dst, record.State{})
	return first, err
}

// Pages visits the begin, page and commit records of the transactions after since, up to until,
// whose area and serial are wanted. A record is valid during the call.
func Pages(t *trail.Trail, since, until uint64, wanted func(area string, serial uint64) bool, visit func(*record.Record) error) error {
	var rec record.Record
	ours := false
	return t.Read(since, until, func(raw record.Raw) error {
		kind := raw.Type()
		if kind == record.TypeBegin {
			ours = wanted(string(raw.Text("area")), raw.Serial())
		}
		if !ours || kind != record.TypeBegin && kind != record.TypePage && kind != record.TypeCommit {
			return nil
		}
		if err := raw.Decode(&rec); err != nil {
			return err
		}
		return visit(&rec)
	})
}

// PagesOf is Pages for one area.
func PagesOf(t *trail.Trail, name string, since, until uint64, visit func(*record.Record) error) error {
	return Pages(t, since, until, func(area string, _ uint64) bool { return area == name }, visit)
}

// forward plays an area's transactions on a file that is in the given state.
func forward(t *trail.Trail, area string, since, until uint64, dst File, state record.State) (record.State, error) {
	m := overlay.New(dst, state.Size, filepath.Dir(dst.Name()))
	defer m.Reset(0)
	player := overlay.NewPlayer(m, state)
	err := PagesOf(t, area, since, until, func(rec *record.Record) error {
		err := player.Play(rec, false)
		// Writing now costs less than letting the image spill and writing twice.
		if err == nil && rec.Type == record.TypeCommit && !m.Rewritten() && m.Dirty() > overlay.MemoryLimit*3/4 {
			err = m.FlushTo(dst)
			m.Reset(m.Size())
		}
		return err
	})
	if err != nil {
		return player.State, err
	}
	return player.State, m.FlushTo(dst)
}
