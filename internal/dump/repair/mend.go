package repair

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/say"
	"afterlook/internal/dump/drift"
	"afterlook/internal/dump/restore"
)

// mend runs while capture is paused.
func (j *job) mend() error {
	file, err := disk.Open(j.path)
	if err != nil {
		return err
	}
	defer file.Close()
	// The lock also keeps out every SQLite connection that comes meanwhile.
	if users := inuse.By(j.path); len(users) > 0 {
		return fault.Busyf("%s is in use by %s, and was not repaired; stop that, and try again", j.area.Name, users[0])
	} else if !inuse.TryLock(file.OS(), inuse.Exclusive, inuse.All) {
		return fault.Busyf("%s is in use: another process has a lock on it; stop that, and try again", j.area.Name)
	}
	l, err := j.readLive(file.OS())
	if err != nil {
		return err
	}
	defer l.close()
	source, err := j.rebuilt()
	if err != nil {
		return err
	}
	defer source.Close()
	logged := whole(source, j.area.Size)
	s, err := drift.Compare(j.db.Say, j.area.Kind, l.reader(), logged)
	if err != nil {
		return err
	}
	if s.All.Count == 0 && !l.headless {
		return j.reportMatch(l)
	} else if s.All.Count == 0 {
		s.List(&s.All, 1)
	}
	if err := j.checkSafe(l, s); err != nil {
		return err
	}
	kept := restore.AsideName(j.path, "displaced")
	if err := keep(j.db.Say, kept, whole(file, l.info.Size()), logged, s.PageSize); err != nil {
		return fmt.Errorf("%s was not changed, since its damaged bytes could not be kept: %w", j.area.Name, err)
	}
	if err := j.rewrite(file, whole(file, l.info.Size()), logged, s.PageSize, kept); err != nil {
		return fmt.Errorf("%w\n%s is only partly repaired; before anything else uses it, run: %s", err, j.area.Name, j.forced())
	}
	j.repaired = true
	j.db.Say.Info("repaired %s of %s: %v", say.Count(s.All.Count, "page"), j.area.Name, s.All)
	j.db.Say.Info("%s now matches the checksum of serial %d; the bytes that were there are in %s", j.area.Name, j.area.Serial, filepath.Base(kept))
	if s.Owners != nil && len(s.Owners.Damage) > 0 {
		return j.loggedDamage(s.Owners.Damage[0])
	}
	return nil
}

func (j *job) forced() string { return "dumpr --repair --force --area " + say.Word(j.area.Name) }

// checkSafe refuses to rewrite what a commit may have written.
func (j *job) checkSafe(l *live, s *drift.Report) error {
	name, serial := j.area.Name, j.area.Serial
	// The serial is named because the restore first logs whatever looks sound.
	full := fmt.Sprintf("dumpr --at %d --force --area %s", j.head, say.Word(name))
	switch {
	case j.Force || j.untouched(l) || s.OnlyDamage() && !l.hotJournal:
		return nil
	case l.hotJournal:
		return fault.Conflictf("%s has a journal from an unfinished transaction, so it was not repaired\n"+
			"let SQLite roll that back with sqlite3 %s .tables, and try again; or restore serial %d in full: %s", name, say.Word(j.path), serial, full)
	case j.firstDamage(l.reader()) == nil:
		return unproved{fault.Conflictf("%s was not repaired: it differs from serial %d in %v, but that may be unlogged changes and not damage\n"+
			"if they are changes, log them with auditw\nif nothing should have changed, run: %s\nor restore it in full: %s", name, serial, s.Changed, j.forced(), full)}
	}
	return fault.Conflictf("%s is damaged, but a repair is not safe: commits since serial %d that were not logged seem to have changed %v\n"+
		"nothing was changed; to go back to serial %[2]d, with this file moved aside for salvage, restore it in full: %[4]s\n"+
		"if nothing has committed since, run: %s", name, serial, s.Changed, full, j.forced())
}

// keep saves what a repair will overwrite: "bytes" has each page at its own offset, and "ranges" lists them.
func keep(report *say.Reporter, dir string, file, logged *io.SectionReader, pageSize int) (err error) {
	if err := disk.MkdirAll(dir); err != nil {
		return err
	}
	var files [2]*disk.Staged
	for i, name := range []string{"bytes", "ranges"} {
		if files[i], err = disk.Stage(filepath.Join(dir, name)); err != nil {
			return err
		}
		defer files[i].Discard()
	}
	ranges := bufio.NewWriter(files[1])
	err = drift.EachDifference(report, file, logged, pageSize, func(offset int64, is, _ []byte) error {
		if len(is) == 0 {
			return nil
		}
		fmt.Fprintln(ranges, offset, len(is))
		_, err := files[0].WriteAt(is, offset)
		return err
	})
	if err := errors.Join(err, ranges.Flush()); err != nil {
		return err
	}
	return errors.Join(files[0].Commit(), files[1].Commit())
}

// rewrite makes the file alone hold the logged state. Its WAL is then of no use, and goes with the displaced bytes.
func (j *job) rewrite(file *disk.File, old, logged *io.SectionReader, pageSize int, kept string) error {
	err := drift.EachDifference(j.db.Say, old, logged, pageSize, func(offset int64, _, was []byte) error {
		_, err := file.WriteAt(was, offset)
		return err
	})
	if err == nil && old.Size() != logged.Size() {
		err = file.Truncate(logged.Size())
	}
	if err == nil {
		err = file.Sync()
	}
	if err != nil {
		return err
	}
	if state, err := record.StateOf(whole(file, 1<<62)); err != nil {
		return err
	} else if state != j.area.State {
		return fault.Damagedf("the file does not read back as it was written; check the disk")
	}
	if !restore.HasSidecars(j.area.Kind, j.path) {
		return nil
	}
	for _, sidecar := range []string{"wal", "journal"} {
		if info, err := os.Stat(j.path + "-" + sidecar); err != nil || info.Size() == 0 {
			continue
		}
		if err := disk.Rename(j.path+"-"+sidecar, filepath.Join(kept, sidecar)); err != nil {
			return err
		}
	}
	return errors.Join(disk.Remove(j.path+"-shm"), disk.SyncDir(kept), disk.SyncDir(filepath.Dir(j.path)))
}
