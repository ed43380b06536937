// Package capture turns what happens to an area's file into transactions.
package capture

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/shadow"
	"afterlook/internal/sqlite/rowdiff"
	"afterlook/internal/sqlite/tap"
	"afterlook/internal/store"
)

// Log is the trail, as capture needs it.
type Log interface {
	// Draft returns the begin record of the next transaction, with its serial, time and label.
	Draft(a *Area, seen time.Time, merged bool) record.Record
	// Append writes a transaction: begin, what changes writes, and a commit with the given state.
	Append(begin *record.Record, changes func(write func(records []byte) error) error, after record.State) error
	// Note writes a remark between transactions.
	Note(label record.Label) error
	// Breathe is called between transactions and during long reads, so that other work need not wait.
	Breathe(a *Area) error
	// Flush makes everything written so far durable.
	Flush() error
	Settings() *control.Settings
	Warn(format string, args ...any)
}

// Area captures one area. Its control.Area is always that of the last transaction that it logged.
type Area struct {
	control.Area

	db     *store.DB
	log    Log
	path   string
	shadow *shadow.Shadow
	after  *overlay.Image // the transaction in the making, over the shadow
	differ *rowdiff.Differ
	tap    *tap.Tap
	// leftover is a WAL that belongs to a file which was replaced.
	leftover fs.FileInfo
	// overwritten says that the tap saw a write that was not SQLite's, which is not logged yet.
	overwritten bool
	pace        pace
	logging     Commit
	watchers    watchers
	buffers
}

// New returns an Area that opens nothing until it has to.
func New(db *store.DB, log Log, area control.Area) *Area { return &Area{Area: area, db: db, log: log} }

// Mode says how to catch up.
type Mode struct {
	// Follow keeps a WAL database tapped, so that each later commit can be told apart.
	Follow bool
	// Accept logs a file that is not a sound database too.
	Accept bool
	// paced leaves a save that is under way for a later look.
	paced bool
}

// missingFile reports an area whose file is not there.
type missingFile struct{ Name string }

func (m *missingFile) Error() string {
	return fmt.Sprintf("%s is missing, so nothing was logged for it\nto rebuild it, run: dumpr && auditcat | applylog\n"+
		"to go on without it, run: ctlfile down %s", m.Name, say.Path(m.Name))
}

// Path is where the file was when it was last looked for.
func (a *Area) Path() string { return a.path }

// Tapped reports whether each commit is being captured.
func (a *Area) Tapped() bool { return a.tap != nil }

// stat finds the live file.
func (a *Area) stat() (info fs.FileInfo, err error) {
	if a.path, info, err = a.db.StatArea(a.Name); a.path != "" && errors.Is(err, fs.ErrNotExist) {
		return nil, &missingFile{a.Name}
	}
	return info, err
}

// Catch logs everything that has happened to the file.
func (a *Area) Catch(mode Mode) error {
	if a.tap != nil {
		if err := a.Drain(); err != nil || a.tap != nil {
			return err
		}
	}
	began := time.Now()
	info, err := a.stat()
	if err != nil {
		return err
	}
	inWAL := a.inWAL()
	a.pace.inWAL = inWAL
	if inWAL && !mode.Follow && tap.Unchanged(a.path, a.Stamp) || !inWAL && disk.Stamp(info) == a.Stamp {
		a.Checked = began
		return nil
	}
	a.Access = disk.AccessOf(info)
	err = a.compare(mode)
	if errors.Is(err, errShadow) {
		a.Distrust()
		err = a.compare(mode)
	}
	return err
}

// compare logs the difference between the file and the shadow as one transaction.
func (a *Area) compare(mode Mode) error {
	if err := a.OpenShadow(); err != nil {
		return err
	}
	defer a.drop()
	began := time.Now()
	dst := &canvas{surface: a.after, size: a.after.Size(), verify: true}
	since, err := a.read(dst, mode)
	if err == nil && mode.paced && a.midSave(since, dst.size) {
		return errMidSave
	}
	if err == nil {
		err = a.commit(time.Now(), true, mode.Accept)
	}
	if err != nil {
		a.untap()
		return err
	}
	a.Stamp, a.Checked, a.overwritten = since, began, false
	return nil
}

// OpenShadow makes sure that the shadow is open and that nothing else has written to it.
func (a *Area) OpenShadow() error {
	if a.shadow != nil && !a.shadow.Intact() {
		a.Distrust()
	}
	if a.shadow != nil {
		return nil
	}
	if err := a.log.Flush(); err != nil {
		return err
	}
	s, err := shadow.Open(a.db, &a.Area)
	if err == nil {
		a.use(s)
	}
	return err
}

func (a *Area) use(s *shadow.Shadow) {
	a.shadow, a.after = s, overlay.New(s.Image, s.Size(), a.db.Path())
}

// drop forgets the transaction in the making.
func (a *Area) drop() {
	if a.shadow != nil {
		a.after.Reset(a.shadow.Size())
	}
}

// Distrust has the shadow proved, and rebuilt if need be, before its next use.
func (a *Area) Distrust() {
	a.closeShadow()
	a.Shadow.Stamp = "distrusted"
}

func (a *Area) closeShadow() {
	if a.shadow != nil {
		a.after.Reset(0)
		a.shadow.Close()
	}
	if a.differ != nil {
		_ = a.differ.Close()
	}
	a.shadow, a.after, a.differ = nil, nil, nil
}

// Unmoved is how many bytes of changes wait for MoveShadow.
func (a *Area) Unmoved() int64 {
	if a.shadow == nil {
		return 0
	}
	return a.shadow.Dirty()
}

// Settled reports whether MoveShadow has nothing left to do.
func (a *Area) Settled() bool { return a.shadow == nil || a.shadow.Settled() }

// MoveShadow brings the shadow's file up to the trail, which must be durable; with settle, durably.
func (a *Area) MoveShadow(settle bool) error {
	if a.shadow == nil || !a.shadow.Intact() { // moving would hide the stranger's write from OpenShadow
		return nil
	}
	replaced, err := a.shadow.Move()
	if err != nil || !settle && !replaced {
		return err
	}
	settled, err := a.shadow.Settle()
	if err == nil {
		a.Shadow = control.Shadow{Serial: a.Serial, Stamp: settled}
	}
	return err
}

// Close lets go of the file and the shadow.
func (a *Area) Close() {
	a.untap()
	a.closeShadow()
}
