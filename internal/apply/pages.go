package apply

import (
	"fmt"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/apply/pages"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/point"
)

// replayPages replays a stream on the named restored files, or on all if areas is nil.
func (j *job) replayPages(r *record.Reader, areas []string) (pages.Result, error) {
	result, err := pages.Run(r, pages.Options{Say: j.say, Dir: j.dir, Areas: areas, Undo: j.Undo, DryRun: j.DryRun})
	if err == nil {
		reportPages(j.say, result, j.Options)
	} else if fault.StatusOf(err) == fault.Conflict && j.OnConflict != tally.Stop {
		err = fmt.Errorf("%w\n--on-conflict is about rows, so it needs --rows here", err)
	}
	return result, err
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
