package apply

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/apply/pages"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/point"
)

// byPages replays a stream on a copy, or on the recovering areas. It is not done if the stream covers none of those.
func (t *target) byPages(r *record.Reader, o Options) (done bool, err error) {
	options := pages.Options{Say: t.say, Dir: t.dir, Undo: o.Undo, DryRun: o.DryRun}
	if t.db != nil {
		only := r.Header.Areas
		options.Areas = slices.DeleteFunc(t.recovering(), func(name string) bool { return only != nil && !slices.Contains(only, name) })
		if len(options.Areas) == 0 {
			return false, nil
		}
	} else if t.interrupted() {
		if err := t.resumeNow(o); err != nil {
			return true, err
		}
	}
	result, err := pages.Run(r, options)
	if fault.StatusOf(err) == fault.Conflict && o.OnConflict != tally.Stop {
		return true, fmt.Errorf("%w\n--on-conflict is about rows, so it needs --rows here", err)
	} else if err != nil {
		return true, err
	}
	reportPages(t.say, result, o)
	if t.db == nil || o.DryRun {
		return true, nil
	}
	if o.Undo && len(t.control.Areas) > len(options.Areas) {
		t.say.Warn("only the recovering areas were taken back; to undo in the others, choose them with auditfilter --area")
	}
	if err := t.lock(); err != nil {
		return true, err
	}
	label := record.Label{User: cmp.Or(o.As, history.Program), Program: history.Program, Note: fmt.Sprintf("restore to serial %d", result.Serial)}
	if err := t.bringUp(label, result.Areas); err != nil {
		return true, err
	}
	t.unlock()
	if t.interrupted() { // it had to wait for its areas to be back
		err = t.resumeNow(o)
	}
	return true, err
}

// resumeNow completes an interrupted apply by rows, and holds no lock afterwards.
func (t *target) resumeNow(o Options) error {
	defer t.unlock()
	err := t.lock()
	if err == nil {
		_, err = t.resume(Options{OnConflict: tally.Stop, DryRun: o.DryRun})
	}
	return err
}

func reportPages(report *say.Reporter, r pages.Result, o Options) {
	areas, stands := strings.Join(r.Areas, ", "), "now at"
	if len(r.Areas) == 0 || len(r.Areas) > 5 {
		areas = say.Count(len(r.Areas), "area")
	}
	if o.DryRun {
		stands = "would be at"
	}
	report.Info("%s by pages; %s %s %s", o.did(r.Transactions), areas, stands, point.At{Serial: r.Serial, Time: r.Time})
	reportCounts(report, &tally.Tally{Applied: r.Applied, Skipped: r.Skipped}, o)
}
