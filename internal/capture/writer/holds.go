package writer

import (
	"encoding/binary"
	"errors"
	"os"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/capture"
)

// expect logs what is pending in areas that a client is about to change, and
// pauses there. The client has the write lock, so the next commit is its own.
func (w *writer) expect(q *request, areas []*capture.Area) error {
	for _, a := range areas {
		if h := w.holds[a.Name]; h != nil && h.client != q.Client {
			return fault.Busyf("another applylog is changing %s; try again when it has finished", a.Name)
		}
	}
	for _, a := range areas {
		delete(w.holds, a.Name)
		if a.Status != control.Up {
			continue
		}
		if err := a.Catch(capture.Mode{Follow: true}); err != nil {
			return err
		}
	}
	if w.holds == nil {
		w.holds = map[string]*hold{}
	}
	for _, a := range areas {
		w.holds[a.Name] = &hold{client: q.Client, counter: changeCounter(a.Path())}
	}
	return nil
}

// pause lets go of areas without comparing them with their shadows, which could log damage as a change.
func (w *writer) pause(q *request, areas []*capture.Area) error {
	if w.holds == nil {
		w.holds = map[string]*hold{}
	}
	for _, a := range areas {
		if h := w.holds[a.Name]; h != nil && h.client != q.Client {
			return fault.Busyf("another tool is changing %s; try again when it has finished", a.Name)
		}
		if err := a.Finish(); err != nil {
			w.Warn("%v", err)
		}
		w.holds[a.Name], w.unsaved = &hold{client: q.Client}, true
	}
	return nil
}

// settle logs a client's changes under its label, wherever they can be told from anyone else's.
func (w *writer) settle(q *request, areas []*capture.Area) error {
	q.Label.Run = w.runOf(q.PID)
	var errs []error
	labelled := false
	for _, a := range areas {
		h := w.holds[a.Name]
		if h != nil && h.client != q.Client {
			continue
		}
		delete(w.holds, a.Name)
		since, committed := q.Committed[a.Name]
		if committed && h != nil && onlyChange(a, h, since) {
			w.claim(a, claim{label: q.Label})
		} else if committed {
			w.Warn("%s: the change could not be told apart from others, so it is logged as merged, with no user", a.Name)
		}
		_, claimed := w.claims[a.Name]
		errs = append(errs, w.catch([]*capture.Area{a}, false))
		_, unused := w.claims[a.Name]
		labelled = labelled || claimed && !unused
		delete(w.claims, a.Name)
	}
	if !labelled && len(q.Committed) > 0 && (q.Label.Restart != "" || len(q.Label.Undoes) > 0) {
		errs = append(errs, w.Note(q.Label)) // a job must still find its place
	}
	return errors.Join(errs...)
}

// onlyChange reports whether the area's next transaction will be the client's and nothing else.
func onlyChange(a *capture.Area, h *hold, since string) bool {
	switch {
	case a.Tapped():
		return true
	case a.Kind == record.SQLite:
		return changeCounter(a.Path()) == h.counter+1
	}
	return disk.StampAt(a.Path()) == since
}

// changeCounter reads the number that each commit to a rollback-journal database increases.
func changeCounter(path string) uint32 {
	var b [4]byte
	if f, err := os.Open(path); err == nil {
		defer f.Close()
		_, _ = f.ReadAt(b[:], 24) // an empty database has had none
	}
	return binary.BigEndian.Uint32(b[:])
}
