package run

import (
	"fmt"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/apply"
	"afterlook/internal/base/say"
)

// rollBack undoes all of a run, or none of it. The run's last transaction is at or before end's head.
func (j *job) rollBack(end *control.Control) error {
	if j.count.own+j.count.shared == 0 && (j.count.others == 0 || j.evidence.exact()) {
		return nil
	}
	flags, exact := "", j.evidence.exact()
	err := apply.Undo(j.db, j.session, func(add func(record.Raw) error) error {
		return readSince(j.db, end, j.run.Serial, true, func(begin *record.Record, raw record.Raw) error {
			switch own := j.count.includes(begin); {
			case begin.Attribution == record.Shared && own:
				flags = " --allow-shared"
				return fmt.Errorf("serial %d is shared: another process had %s open, or runs overlapped, so it may be someone else's work", begin.Serial, begin.Area)
			case begin.Attribution == record.Shared && (!exact || begin.Merged):
				flags = " --allow-shared"
				return fmt.Errorf("serial %d is shared: it is labelled with run %d, which overlapped, but may be this run's work; "+
					"if it is, add --run %[2]d to auditfilter below", begin.Serial, begin.Run)
			case own:
				return add(raw)
			}
			return nil
		})
	})
	if err != nil {
		return j.notRolledBack(err, flags)
	}
	if j.count.own > 0 {
		j.db.Say.Warn("%s, and was rolled back", j.failure())
	}
	return nil
}

// failure says why the run is to be undone.
func (j *job) failure() string {
	if j.overLimit() {
		return fmt.Sprintf("run %d changed %s, over its limit of %d", j.run.ID, say.Count(j.count.rows, "row"), *j.MaxRows)
	}
	return fmt.Sprintf("run %d failed", j.run.ID)
}

func (j *job) notRolledBack(cause error, flags string) error {
	runs := fmt.Sprintf("--run %d", j.run.ID)
	for _, id := range j.count.nested {
		runs += fmt.Sprintf(" --run %d", id)
	}
	return fmt.Errorf("%w\n%s, and was not rolled back; see what happened with: auditcat --since run:%d:start --until run:%[3]d\n"+
		"to undo it, run: auditcat | auditfilter %s | applylog --undo%s", cause, j.failure(), j.run.ID, runs, flags)
}
