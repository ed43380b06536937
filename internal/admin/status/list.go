package status

import (
	"errors"
	"fmt"
	"io"
	"path"
	"strings"
	"time"

	"afterlook/formats/dump"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/point"
)

// item is a line of a listing.
type item interface{ cells() []string }

// List writes a source's dumps, segments, marks, runs or events, oldest first, as a table or a JSON array.
// What can be read is listed even if some of it is damaged.
func List(report *say.Reporter, src store.Source, what string, asJSON bool, out io.Writer) error {
	switch strings.TrimSuffix(strings.ToLower(what), "s") {
	case "dump":
		return list(report, src, dumps, "SERIAL KIND CREATED SIZE AREAS NAME", asJSON, out)
	case "segment":
		return list(report, src, segments, "SERIALS STARTED SIZE NAME", asJSON, out)
	case "mark":
		return list(report, src, marks, "SERIAL TIME NAME", asJSON, out)
	case "run":
		return list(report, src, runs, "RUN USER PROGRAM STARTED SERIALS STATE", asJSON, out)
	case "event":
		return list(report, src, events, "TIME EVENT USER DETAIL", asJSON, out)
	}
	return fault.Usagef("name what to list: dumps, segments, marks, runs or events")
}

func list[T item](report *say.Reporter, src store.Source, gather func(*say.Reporter, store.Source) ([]T, error), heading string, asJSON bool, out io.Writer) error {
	lock, err := catalogue.Hold(src)
	if err != nil {
		return err
	}
	items, err := gather(report, src)
	lock.Release() // a pager may take its time
	switch {
	case err != nil && len(items) == 0:
		return err
	case asJSON:
		return errors.Join(err, writeJSON(out, append([]T{}, items...)))
	case len(items) == 0:
		report.Info("there are none")
		return nil
	}
	rows := [][]string{strings.Fields(heading)}
	for _, item := range items {
		rows = append(rows, item.cells())
	}
	return errors.Join(err, writeTable(out, rows))
}

// Dump is an entry of the catalogue.
type Dump struct {
	Name    string    `json:"name"`
	Path    string    `json:"path"`
	Kind    dump.Kind `json:"kind"`
	Serial  uint64    `json:"serial"`
	Created time.Time `json:"created,omitzero"`
	Bytes   int64     `json:"bytes"`
	Areas   []string  `json:"areas"`
	Error   string    `json:"error,omitempty"`
}

func dumpOf(e *catalogue.Entry) Dump {
	d := Dump{Name: e.Name, Path: e.Path, Kind: "unknown", Bytes: e.Size, Areas: []string{}}
	if e.Err != nil {
		d.Error = e.Err.Error()
	}
	if h := e.Header; h != nil {
		d.Kind, d.Serial, d.Created = h.Kind, h.Serial, h.Created
		for _, a := range h.Areas {
			d.Areas = append(d.Areas, a.Name)
		}
	}
	return d
}

func dumps(report *say.Reporter, src store.Source) ([]Dump, error) {
	entries, err := catalogue.List(src)
	if err == nil && len(entries) == 0 {
		_, err = src.Trail() // a store that is not mounted must not pass for an empty one
	}
	var list []Dump
	for _, e := range entries {
		list = append(list, dumpOf(e))
		if e.Err != nil {
			report.Warn("%v; run ctlfile verify", e.Err)
		}
	}
	return list, err
}

func (d Dump) cells() []string {
	const named = 3
	areas := strings.Join(d.Areas, ",")
	if len(d.Areas) > named {
		areas = say.Count(len(d.Areas), "area")
	}
	if d.Error != "" {
		return []string{"-", "damaged", "-", say.Bytes(d.Bytes), "-", d.Name}
	}
	return []string{fmt.Sprint(d.Serial), string(d.Kind), point.Spell(d.Created), say.Bytes(d.Bytes), areas, d.Name}
}

// segment holds the transactions after Since, up to Until.
type segment struct {
	Name    string    `json:"name"`
	Path    string    `json:"path"`
	Block   uint64    `json:"first_block"`
	Since   uint64    `json:"since"`
	Until   uint64    `json:"until"`
	Started time.Time `json:"started,omitzero"`
	Bytes   int64     `json:"bytes"`
	Error   string    `json:"error,omitempty"`
}

// segments reads one header of each.
func segments(report *say.Reporter, src store.Source) ([]segment, error) {
	t, err := src.Trail()
	if err != nil {
		return nil, err
	}
	list, until := make([]segment, len(t.Segments)), t.Head.Serial
	for i := len(list) - 1; i >= 0; i-- {
		s := t.Segments[i]
		list[i] = segment{Name: path.Base(s.Name), Path: s.Name, Block: s.First, Since: until, Until: until, Bytes: s.Size}
		if s.First > t.Head.Block { // begun since the control file was read
			continue
		}
		err := t.Segment(i).Each(func(_ *trail.Cursor, h *trail.Header) error {
			list[i].Since, list[i].Started, until = h.PrevSerial, h.Time, h.PrevSerial
			return trail.Stop
		})
		if catalogue.IsDamage(err) {
			list[i].Error = err.Error()
			report.Warn("%v; run ctlfile verify", err)
		} else if err != nil {
			return nil, err
		}
	}
	return list, nil
}

func (s segment) cells() []string {
	if s.Error != "" {
		return []string{"damaged", "-", say.Bytes(s.Bytes), s.Name}
	}
	return []string{serials(s.Since, s.Until), point.Spell(s.Started), say.Bytes(s.Bytes), s.Name}
}
