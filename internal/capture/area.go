// Package capture turns what happens to an area's file into transactions.
//
// A change is first laid over the area's shadow, which holds the last logged
// state: a commit from a WAL's tap, or else whatever differs in the live file.
// A transaction then logs the difference, as pages and as rows, and the shadow takes it over.
package capture

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/tap"
	"afterlook/internal/store"
)

const (
	// patience is how long a file that keeps changing is read again before it counts as busy.
	patience = 3 * time.Second
	minReads = 4
)

// Log is the trail, as capture needs it.
type Log interface {
	// Draft returns the begin record of the next transaction, with its serial, time and label.
	Draft(a *Area, seen time.Time, merged bool) record.Record
	// Append writes a transaction: begin, what changes writes, and a commit with the given state.
	Append(begin *record.Record, changes func(write func(records []byte) error) error, after record.State) error
	// Note writes a remark between transactions.
	Note(label record.Label) error
	// Yield is called between transactions and during long reads, so that other work need not wait.
	Yield(a *Area) error
	// Flush makes everything written so far durable.
	Flush() error
	Settings() *control.Settings
	Warn(format string, args ...any)
}

// kind is what differs between a SQLite database and any other file.
type kind interface {
	// hasWAL reports whether commits must be read from the file's WAL.
	hasWAL() bool
	// read makes one try, after others that took so long, to have dst hold a file without a WAL as it stood at one moment.
	read(dst *mirror, f *os.File, mode Mode, waited time.Duration) (stamp string, ok bool, err error)
	// paging says how a change between two versions is logged.
	paging(before, after io.ReaderAt) paging
	// rows gives a transaction its row, schema and gap records.
	rows(t *transaction) error
	// suspicion says what is odd about a merged transaction, and what may have caused it, if anything is.
	suspicion(t *transaction) (what, cause string)
	// forget drops what is remembered of the last transaction.
	forget()
}

// Area captures one area. Its control.Area is always that of the last transaction that it logged.
type Area struct {
	control.Area
	images
	walReader

	db       *store.DB
	log      Log
	path     string
	kind     kind
	pace     pace
	logging  Commit
	watchers watchers
}

// New returns an Area that opens nothing until it has to.
func New(db *store.DB, log Log, area control.Area) *Area {
	a := &Area{Area: area, db: db, log: log}
	a.images.area, a.walReader.area, a.kind = a, a, flat{a}
	if a.Kind == record.SQLite {
		a.kind = &database{area: a}
	}
	return a
}

// Mode says how to catch up.
type Mode struct {
	// Follow keeps a WAL database tapped, so that each later commit can be told apart.
	Follow bool
	// Accept logs a file that is not a sound database too.
	Accept bool
	// paced leaves a save that is under way for a later look.
	paced bool
}

// Path is where the file was when it was last looked for.
func (a *Area) Path() string { return a.path }

// stat finds the live file.
func (a *Area) stat() (info fs.FileInfo, err error) {
	a.path, info, err = a.db.StatArea(a.Name)
	return info, a.ifMissing(err)
}

func (a *Area) ifMissing(err error) error {
	if a.path == "" || !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return fmt.Errorf("%s is missing, so nothing was logged for it\nto rebuild it, run: dumpr && auditcat | applylog\n"+
		"to go on without it, run: ctlfile down %s", a.Name, say.Path(a.Name))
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
	inWAL := a.kind.hasWAL()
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
	defer a.discard()
	began := time.Now()
	since, err := a.read(&mirror{area: a, target: a.after, size: a.after.Size(), verify: true}, mode)
	if err == nil {
		err = a.logChange(time.Now(), true, mode.Accept)
	}
	if err != nil {
		a.untap()
		return err
	}
	a.Stamp, a.Checked, a.overwritten = since, began, false
	return nil
}

// read makes dst hold the live file as it stood at one moment, and returns a
// stamp for that moment, or "". Without a WAL, the file has to hold still for it.
func (a *Area) read(dst *mirror, mode Mode) (string, error) {
	began := time.Now()
	for try := 1; try <= minReads || time.Since(began) < patience; try++ {
		if a.kind.hasWAL() {
			return "", a.readWAL(dst)
		}
		f, err := os.Open(a.path)
		if err != nil {
			return "", a.ifMissing(err)
		}
		since, ok, err := a.kind.read(dst, f, mode, time.Since(began))
		_ = f.Close() // it was only read
		if err != nil || ok {
			return since, err
		}
		if err := a.log.Yield(a); err != nil {
			return "", err
		}
		time.Sleep(5 * time.Millisecond)
	}
	return "", fault.Busyf("%s is locked, or keeps changing while it is read; try again when its writer pauses", a.Name)
}

// unreadable names the area in an error from reading it, and says what to do about damage.
func (a *Area) unreadable(err error) error {
	if fault.StatusOf(err) != fault.Damaged {
		return fmt.Errorf("%s: %w", a.Name, err)
	}
	return fault.Damagedf("%s is damaged: %w\nthe damage was not logged; the trail has the file as of serial %d\n"+
		"to mend it, run: dumpr --repair\nto log it as it is, run: ctlfile up %s", a.Name, err, a.Serial, say.Path(a.Name))
}

// Close lets go of the file and the shadow.
func (a *Area) Close() {
	a.untap()
	a.closeShadow()
}
