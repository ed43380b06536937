package run

import (
	"fmt"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/apply"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
)

// rollBack undoes all of a failed run, or none of it. The run's last transaction is at or before end's head.
func rollBack(db *store.DB, s *writer.Session, run control.Run, end *control.Control) error {
	if end.Head.Serial == run.Serial {
		return nil
	}
	flags := ""
	err := apply.Undo(db, s, func(add func(record.Raw) error) error {
		t, err := db.TrailAt(end)
		if err != nil {
			return err
		}
		var begin record.Record
		return t.Read(run.Serial, end.Head.Serial, func(raw record.Raw) error {
			if raw.Type() == record.TypeBegin {
				if err := raw.Decode(&begin); err != nil {
					return err
				}
			}
			switch {
			case begin.Attribution == record.Shared && begin.Run == run.ID:
				flags = " --allow-shared"
				return fmt.Errorf("serial %d is shared: another process had %s open, or runs overlapped, so it may be someone else's work", begin.Serial, begin.Area)
			case begin.Attribution == record.Shared:
				flags = " --allow-shared"
				return fmt.Errorf("serial %d is shared: it is labelled with run %d, which overlapped, but may be this run's work; "+
					"if it is, add --run %[2]d to auditfilter below", begin.Serial, begin.Run)
			case begin.Run == run.ID:
				return add(raw)
			}
			return nil
		})
	})
	if err != nil {
		return notRolledBack(run, err, flags)
	}
	db.Say.Warn("run %d failed, and was rolled back", run.ID)
	return nil
}

func notRolledBack(run control.Run, cause error, flags string) error {
	return fmt.Errorf("%w\nrun %d failed, and was not rolled back; see what happened with: auditcat --since run:%[2]d:start --until run:%[2]d\n"+
		"to undo it, run: auditcat | auditfilter --run %[2]d | applylog --undo%s", cause, run.ID, flags)
}
