package writer

import (
	"errors"
	"maps"
	"os"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/capture"
	"afterlook/internal/sqlite/journal"
)

// hold pauses the capture of an area while a client makes a change of its own there.
type hold struct {
	client  string
	counter uint32 // of a rollback-journal database, beforehand
}

// claim is exact knowledge of a transaction's maker.
type claim struct {
	label record.Label
	op    record.Op
}

// capturing reports whether an area's changes may be logged now.
func (w *writer) capturing(a *capture.Area) bool {
	return a.Status == control.Up && w.holds[a.Name] == nil
}

// reviewClients forgets the runs and holds of processes that have died.
func (w *writer) reviewClients() {
	w.reviewRuns()
	maps.DeleteFunc(w.holds, func(_ string, h *hold) bool { return !w.mail.alive(h.client) })
}

// standbyTime is the longest that the writer waits for a prepared client to take its locks.
const standbyTime = 300 * time.Millisecond

// standby keeps the writer from starting anything long while a client takes the application's write locks.
type standby struct {
	client string
	until  time.Time
}

func (w *writer) standingBy() bool { return time.Now().Before(w.standby.until) }

// prepareFor logs the backlog of areas that a client is about to lock.
func (h handler) prepareFor() error { return h.catch(h.named, true) }

// expect logs what is pending in areas that a client is about to change, and
// pauses there. The client has the write lock, so the next commit is its own.
func (h handler) expect() error {
	h.yielding = true // the application would wait while other areas are logged
	defer func() { h.yielding = false }()
	for _, a := range h.named {
		if held := h.holds[a.Name]; held != nil && held.client != h.q.Client {
			return fault.Busyf("another applylog is changing %s; try again when it has finished", a.Name)
		}
	}
	for _, a := range h.named {
		delete(h.holds, a.Name)
		if a.Status != control.Up {
			continue
		}
		if err := a.Catch(capture.Mode{Follow: true}); err != nil {
			return err
		}
	}
	for _, a := range h.named {
		h.holds[a.Name] = &hold{client: h.q.Client, counter: changeCounter(a.Path())}
	}
	return nil
}

// pause lets go of areas without comparing them with their shadows, which could log damage as a change.
func (h handler) pause() error {
	for _, a := range h.named {
		if held := h.holds[a.Name]; held != nil && held.client != h.q.Client {
			return fault.Busyf("another tool is changing %s; try again when it has finished", a.Name)
		}
		if err := a.Finish(); err != nil {
			h.log.Warn("%v", err)
		}
		h.unwatch(a)
		h.holds[a.Name], h.unsaved = &hold{client: h.q.Client}, true
	}
	return nil
}

// settle logs a client's changes under its label, wherever they can be told from anyone else's.
func (h handler) settle() error {
	h.q.Label.Run = h.runOf(h.q.PID)
	var errs []error
	labelled := false
	for _, a := range h.named {
		held := h.holds[a.Name]
		if held != nil && held.client != h.q.Client {
			continue
		}
		delete(h.holds, a.Name)
		since, committed := h.q.Committed[a.Name]
		if committed && held != nil && onlyChange(a, held, since) {
			h.claims[a.Name] = claim{label: h.q.Label}
		} else if committed {
			h.log.Warn("%s: the change could not be told apart from others, so it is logged as merged, with no user", a.Name)
		}
		_, claimed := h.claims[a.Name]
		errs = append(errs, h.catch([]*capture.Area{a}, false))
		_, unused := h.claims[a.Name]
		labelled = labelled || claimed && !unused
		delete(h.claims, a.Name)
	}
	if !labelled && len(h.q.Committed) > 0 && (h.q.Label.Restart != "" || len(h.q.Label.Undoes)+len(h.q.Label.Replays) > 0) {
		errs = append(errs, h.log.Note(h.q.Label)) // a job must still find its place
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
	f, err := os.Open(path)
	if err != nil {
		return 0
	}
	defer f.Close()
	return journal.Counter(f)
}
