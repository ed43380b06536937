package writer

import (
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/capture"
)

// areaLog is the writer as its areas see it. It implements capture.Log.
type areaLog struct{ *writer }

func (w areaLog) Settings() *control.Settings { return &w.control.Settings }

func (w areaLog) Warn(format string, args ...any) { w.warnings.warn(format, args...) }

func (w areaLog) Note(label record.Label) error {
	return w.event(&record.Record{Type: record.TypeNote, Label: label})
}

func (w areaLog) Append(begin *record.Record, changes func(func([]byte) error) error, after record.State) error {
	return w.AppendTransaction(begin, func(out *trail.Writer) error { return changes(out.WriteChanges) }, after)
}

func (w areaLog) AppendTransaction(begin *record.Record, changes func(*trail.Writer) error, after record.State) error {
	if w.broken != nil {
		return w.broken
	}
	err := w.tail.write(begin)
	if err == nil {
		err = changes(w.tail.blocks)
	}
	if err == nil {
		err = w.tail.write(&record.Record{Type: record.TypeCommit, Serial: begin.Serial, New: &after})
	}
	delete(w.claims, begin.Area)
	return w.fail(err)
}

// Yield logs the other areas' commits, and saves, if that is due.
func (w areaLog) Yield(busy *capture.Area) error {
	if !w.yielding && time.Since(w.yielded) > w.control.Settings.SyncInterval/2 {
		w.yielding = true
		areas := w.areas
		if w.monitor != nil && !w.monitor.schedule.blind {
			areas = w.monitor.schedule.urgent(areas)
		}
		for _, a := range areas {
			if a != busy && a.Tapped() && w.capturing(a) {
				w.noteFailure(a, a.Drain())
			}
		}
		w.yielding, w.yielded = false, time.Now()
	}
	if w.monitor != nil && time.Since(w.monitor.reported) > 2*reportEvery { // the loop is not getting to it
		w.monitor.publish()
	}
	return w.saveIfDue()
}

func (w areaLog) Changed() error { return w.changed() }

func (w areaLog) Flush() error { return w.flush() }
