// Package capture turns what happens to an area's file into transactions.
//
// A change is first laid over the area's shadow, which holds the last logged
// state: a commit from a WAL's tap, or else whatever differs in the live file.
// A transaction then logs the difference, as pages and as rows, and the shadow takes it over.
package capture

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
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
	// AppendTransaction writes begin, what changes writes, and a commit with the given state.
	AppendTransaction(begin *record.Record, changes func(*trail.Writer) error, after record.State) error
	// Note writes a remark between transactions.
	Note(label record.Label) error
	// Yield is called between transactions and during long reads, so that other work need not wait.
	Yield(a *Area) error
	// Flush makes everything written so far durable.
	Flush() error
	// Labelled tells of a commit that gave itself a label, and whether that was all that it wrote.
	Labelled(a *Area, serial uint64, empty bool)
	// Changed records a change to an area that no transaction tells.
	Changed() error
	Settings() *control.Settings
	Warn(format string, args ...any)
}

// kind is what differs between a SQLite database and any other file.
type kind interface {
	// hasWAL reports whether commits must be read from the file's WAL.
	hasWAL() bool
	// current reports, without reading the file, whether it is known to hold nothing new.
	current(info fs.FileInfo, mode Mode) bool
	pacing() pacing
	// read makes one try, after others that took so long, to have dst hold a file without a WAL as it stood at one moment.
	read(dst *mirror, f *os.File, mode Mode, waited time.Duration) (reading, error)
	// caught says that the file is logged, after a reading or none, and whether it will be followed.
	caught(got *reading, followed bool)
	// wake says that one of its files has just changed. Any goroutine may call it.
	wake()
	health() (merged, advice string)
	// paging says how a change between two versions is logged.
	paging(before, after io.ReaderAt) paging
	// rows gives a transaction its row, schema and gap records.
	rows(t *transaction) error
	// suspicion says what is odd about a merged transaction, and what may have caused it, if anything is.
	suspicion(t *transaction) (what, cause string)
	// forget drops what is remembered of the last transaction.
	forget()
}

// reading is what a successful read knows about the moment that it read.
type reading struct {
	stamp    string  // by which a later look can tell that nothing has changed since, or ""
	single   bool    // exactly one commit lies between the logged state and this one
	unproved *moment // see rollbackReader
}

// unsteady says why a read must be tried again. It reads on from the name of the area.
type unsteady string

func (u unsteady) Error() string { return string(u) }

const errChanging unsteady = "is locked, or keeps changing while it is read; try again when its writer pauses"

// Area captures one area. Its control.Area is always that of the last transaction that it logged.
type Area struct {
	control.Area
	images
	walReader

	db      *store.DB
	log     Log
	path    string
	kind    kind
	pace    pace
	logging Commit
	merged  merging
	// followed is the file, if it has been watched ever since it was last logged.
	followed fs.FileInfo
}

// New returns an Area that opens nothing until it has to.
func New(db *store.DB, log Log, area control.Area) *Area {
	a := &Area{Area: area, db: db, log: log}
	a.images.area, a.walReader.area, a.kind = a, a, flat{a}
	if a.Kind == record.SQLite {
		a.kind = &database{rollbackReader: rollbackReader{area: a}}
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
	if mode.Accept && a.Exclusive && a.Status == control.Up { // the operator's way to have it found out afresh
		err := a.Finish()
		a.Exclusive = false
		if err := errors.Join(err, a.log.Changed()); err != nil {
			return err
		}
	}
	if done, err := a.catchTap(mode); done {
		return err
	}
	began := time.Now()
	info, err := a.stat()
	if err != nil {
		return err
	}
	var got *reading
	if !a.kind.current(info, Mode{Follow: mode.Follow}) {
		a.Access = disk.AccessOf(info)
		got, err = a.compare(mode)
		if errors.Is(err, errShadow) {
			a.Distrust()
			got, err = a.compare(mode)
		}
	}
	if err != nil {
		return err
	}
	if mode.Follow || a.followed != nil {
		a.followed = info
	}
	a.kind.caught(got, a.followed != nil)
	a.Checked, a.pace.behind = began, time.Time{}
	return nil
}

// catchTap is Catch for an area that is tapped. It is not done if there is no tap, or that has lost track.
func (a *Area) catchTap(mode Mode) (done bool, err error) {
	if a.tap == nil {
		return false, nil
	}
	if mode.Follow && a.followed == nil {
		a.followed, _ = os.Stat(a.path) // the tap notices a file that is gone
	}
	a.tap.Configure(a.locking(mode, false), a.log.Settings().MaxQueue)
	err = a.Drain()
	return err != nil || a.tap != nil, err
}

// compare logs the difference between the file and the shadow as one transaction.
func (a *Area) compare(mode Mode) (*reading, error) {
	if a.shadow == nil {
		defer a.Rest() // which closes it again unless something was logged
	}
	if err := a.OpenShadow(); err != nil {
		return nil, err
	}
	defer a.discard()
	exclusive, serial := a.Exclusive, a.Serial
	got, err := a.read(&mirror{area: a, Target: a.after, size: a.after.Size(), untouched: true}, mode)
	if a.Exclusive != exclusive {
		err = cmp.Or(a.announceExclusive(), err)
	}
	if err == nil {
		err = a.logChange(Commit{Seen: time.Now()}, !got.single, mode.Accept)
	}
	if err != nil {
		a.untap()
		return nil, err
	}
	if a.Serial != serial && !got.single && a.followed != nil {
		a.noteMerge()
	}
	a.Stamp, a.overwritten, a.full = got.stamp, false, false
	return &got, nil
}

// read makes dst hold the live file as it stood at one moment.
func (a *Area) read(dst *mirror, mode Mode) (reading, error) {
	began := time.Now()
	since := began
	if mode.paced {
		since = a.pace.pending
	}
	for try := 1; ; try++ {
		got, err := a.readOnce(dst, mode, try, time.Since(since))
		why, again := errors.AsType[unsteady](err)
		switch {
		case !again:
			return got, err
		case mode.paced && (why == errOvertaken || time.Since(since) < patience):
			if time.Since(began) > 2*freeRead {
				return got, errLater
			}
		case time.Since(since) >= patience && try >= minReads:
			return got, fault.Busyf("%s %s", a.Name, why)
		}
		if err := a.log.Yield(a); err != nil {
			return got, err
		}
		time.Sleep(5 * time.Millisecond)
	}
}

func (a *Area) readOnce(dst *mirror, mode Mode, try int, waited time.Duration) (got reading, err error) {
	if a.kind.hasWAL() {
		got.stamp, err = a.readWAL(dst, mode, try > 2)
		return got, err
	}
	f, err := os.Open(a.path)
	if err != nil {
		return got, a.ifMissing(err)
	}
	defer f.Close()
	return a.kind.read(dst, f, mode, waited)
}

// announceExclusive has it remembered that the application wants the file to itself, so that no later tool takes a lock first.
func (a *Area) announceExclusive() error {
	a.db.Say.Info("%s is used with locking_mode=EXCLUSIVE, so from now on it is read without locks", a.Name)
	return a.log.Changed()
}

// Commit returns, during Log.Draft, the commit that is being logged. Only one from a WAL has more than its time.
func (a *Area) Commit() Commit { return a.logging }

// Wake says that one of the area's files has just changed. It is quick, and any goroutine may call it.
func (a *Area) Wake() {
	if t := a.shared.Load(); t != nil {
		t.Wake()
	} else {
		a.kind.wake()
	}
}

// Finish logs what a tap still holds, and stops following.
func (a *Area) Finish() error {
	a.followed = nil
	a.kind.caught(nil, false)
	return a.finish()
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
	a.followed = nil
	a.kind.caught(nil, false)
	a.kind.forget()
	a.untap()
	a.closeShadow()
}
