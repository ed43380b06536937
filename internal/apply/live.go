package apply

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/apply/history"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/position"
)

// applyPatience is how long an apply waits for another to finish.
const applyPatience = time.Minute

// recoverCommand brings back the areas that are missing.
const recoverCommand = "dumpr --at now"

// liveTarget is a database's own areas. The trail says what they hold, and gets their changes.
type liveTarget struct {
	files
	db       *store.DB
	control  *control.Control
	session  *writer.Session
	borrowed bool               // the session is the caller's to close
	paused   bool               // capture waits for settle
	unpin    func()             // lets the shadows move again
	revised  *history.Revisions // once they are read
}

func openLive(report *say.Reporter, root string) (target, error) {
	db, err := store.Open(report, root)
	if err != nil {
		return nil, err
	}
	dir, err := store.Resolve(".")
	for ; root == "" && err == nil && len(dir) > len(db.Root); dir = filepath.Dir(dir) {
		if position.IsIn(dir) {
			return nil, fault.Usagef("the working directory is in a restored copy, and this would change the live areas above it; "+
				"name one or the other, with --to %s or -C %s", say.Word(dir), say.Word(db.Root))
		}
	}
	return newLive(db, nil)
}

func newLive(db *store.DB, session *writer.Session) (target, error) {
	c, err := db.Control()
	if err != nil {
		return nil, err
	}
	return &liveTarget{files: files{say: db.Say, dir: db.Root, database: c.Database, intentFile: db.IntentFile(), command: "applylog"},
		db: db, control: c, session: session, borrowed: session != nil}, nil
}

func (t *liveTarget) lock() error {
	lock, err := disk.TakeLock(t.db.Path(store.ApplyLock), disk.Exclusive, applyPatience)
	if err != nil {
		return fault.IfLocked(err, "another applylog, or ctlfile quiesce, is at work; nothing changed; try again when it has finished")
	}
	t.locks = append(t.locks, lock)
	if t.session == nil {
		if t.session, err = writer.Open(t.db); err != nil {
			return err
		}
	}
	if t.control, err = t.db.Control(); err != nil || len(t.recovering()) == 0 {
		return err
	}
	if err := t.lockPositions(); t.position != nil || !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (t *liveTarget) close(err error) error {
	t.unlock()
	if t.session == nil || t.borrowed {
		return err
	}
	closing := t.session.Finish(context.Background())
	if err != nil && closing != nil && closing.Error() != err.Error() {
		t.say.Warn("%v", closing)
	}
	return cmp.Or(err, closing)
}

// recovering names the areas that were restored in place and are not yet live.
func (t *liveTarget) recovering() (names []string) {
	for _, a := range t.control.Areas {
		if a.Status == control.Recovering {
			names = append(names, a.Name)
		}
	}
	return names
}

func (t *liveTarget) byPages(j *job, r *record.Reader) (bool, error) {
	areas := slices.DeleteFunc(t.recovering(), func(name string) bool { return !covers(r.Header, name) })
	if len(areas) == 0 {
		return false, nil
	}
	result, err := j.replayPages(r, areas)
	if err != nil || j.DryRun {
		return true, err
	}
	if j.Undo && len(t.control.Areas) > len(areas) {
		t.say.Warn("only the recovering areas were taken back; to undo in the others, choose them with auditfilter --area")
	}
	if err := t.lock(); err != nil {
		return true, err
	}
	label := record.Label{User: cmp.Or(j.As, history.Program), Program: history.Program, Note: fmt.Sprintf("restore to serial %d", result.Serial)}
	tell := t.say.Warn
	if j.Undo || r.Header.Until != nil { // to stop short is just what was asked
		tell = t.say.Info
	}
	if err := t.bringUp(label, result.Areas, tell); err != nil {
		return true, err
	}
	t.unlock()
	return true, j.resumeFirst() // it had to wait for its areas to be back
}

// owns checks a stream that lost its header to jq against the trail.
func (t *liveTarget) owns(s *script.Script) bool {
	if !s.Logged() || s.Header.Source != "" {
		return s.Logged()
	}
	tr, err := t.trail()
	if err != nil || s.First.Serial == 0 {
		return false
	}
	own := false
	err = tr.Read(s.First.Serial-1, s.First.Serial, func(raw record.Raw) error {
		var begin record.Record
		if raw.Type() != record.TypeBegin {
			return nil
		}
		own = raw.Decode(&begin) == nil && begin.Time.Equal(s.First.Time) && begin.Area == s.First.Area
		return trail.Stop
	})
	_, pruned := errors.AsType[*trail.Pruned](err)
	return own || pruned
}

func (t *liveTarget) settings() control.Settings { return t.control.Settings }

func (t *liveTarget) parts(j *job) []*script.Area { return j.script.Areas() }

func (t *liveTarget) area(name string) (control.Spec, *position.Area, bool) {
	a := t.control.Area(name)
	switch {
	case a == nil:
		return control.Spec{Name: name}, nil, true
	case a.Status != control.Recovering:
		return a.Spec, nil, true
	case t.position == nil:
		return a.Spec, nil, false
	}
	return a.Spec, t.position.Area(name), false
}

func (t *liveTarget) locate(a *areaJob) (string, error) {
	path, err := t.db.AreaPath(a.Name)
	switch area, name := t.control.Area(a.Name), say.Path(a.Name); {
	case err != nil:
		return "", err
	case area == nil:
		return "", fmt.Errorf("there is no area %q; the areas are: %s; nothing changed; add it with ctlfile add, or leave it out with auditfilter --invert --area %s",
			a.Name, strings.Join(t.control.AreaNames(), ", "), name)
	case area.Status == control.Down:
		return "", fmt.Errorf("%s is down, so a change would not be logged; nothing changed; run ctlfile up %s first", a.Name, name)
	case area.Status == control.Recovering && (a.restored == nil || !a.job.own && !a.job.resumed):
		return "", fmt.Errorf("%s is recovering; nothing changed; finish that with auditcat | applylog, or accept it with ctlfile up %s", a.Name, name)
	}
	return path, checkPresent(a.Name, path, recoverCommand)
}

func (t *liveTarget) conclude(in *intent) error {
	if err := t.bringUp(in.Label, in.Up, t.say.Warn); err != nil {
		return err
	}
	for _, name := range t.recovering() {
		if !slices.Contains(in.Up, name) {
			t.say.WarnOnce("%s is still recovering; finish with auditcat | applylog, or accept it with ctlfile up %s", name, say.Path(name))
		}
	}
	if in.Undo && len(in.Steps) > len(in.Serials) {
		if err := t.session.LogEvent("undo", in.Label.Note); err != nil {
			return err
		}
	}
	return t.noteLabel(in)
}

// bringUp makes recovering areas live, and tells what they are without.
func (t *liveTarget) bringUp(label record.Label, names []string, tell func(string, ...any)) error {
	if len(names) == 0 {
		return nil
	}
	if err := history.BringUp(t.db, t.session, label, names, tell); err != nil {
		return err
	}
	if err := t.session.LogEvent("up", say.Some(names)+": "+label.Note); err != nil {
		return err
	}
	return t.update(t.db.Control())
}

// noteLabel makes sure that the trail has what a restarting job will ask for. No transaction
// carries it if nothing needed to change, or if a crash came between the commit and its logging.
func (t *liveTarget) noteLabel(in *intent) error {
	live := slices.ContainsFunc(in.Steps, func(s step) bool { return !s.Restored })
	lostReplay := len(in.Label.Replays) > 0 && in.resumed // Events does not visit replays, so this one may be said twice
	if in.Label.Restart == "" && len(in.Label.Undoes) == 0 && !lostReplay || !in.Written && !live {
		return nil
	}
	tr, err := t.db.Trail()
	if err != nil {
		return err
	}
	logged := false
	err = tr.Events(func(rec *record.Record) error {
		if rec.Serial <= in.Serial {
			return trail.Stop
		}
		logged = logged || rec.User == in.Label.User && rec.Restart == in.Label.Restart && slices.Equal(rec.Undoes, in.Label.Undoes)
		return nil
	})
	if logged {
		return nil
	}
	return errors.Join(err, t.session.Note(in.Label))
}

func (t *liveTarget) head() uint64 { return t.control.Head.Serial }

func (t *liveTarget) loggedState(area string) record.State {
	if a := t.control.Area(area); a != nil {
		return a.State
	}
	return record.State{}
}

func (t *liveTarget) trail() (*trail.Trail, error) { return t.db.TrailAt(t.control) }

func (t *liveTarget) sync(areas []string) error {
	if len(areas) == 0 {
		return nil
	}
	return t.update(t.session.Sync(areas...))
}

func (t *liveTarget) snapshot(areas []string) (map[string]string, error) {
	if len(areas) == 0 {
		return nil, nil
	}
	c, unpin, err := t.session.Pin(areas...)
	paths := map[string]string{}
	for _, name := range areas {
		paths[name] = t.db.ShadowPath(name)
	}
	t.unpin = unpin
	return paths, t.update(c, err)
}

// dumping reports whether a dump has the shadows, so that snapshot would have to wait.
func (t *liveTarget) dumping() bool { return disk.Held(t.db.Path(store.ShadowLock)) }

func (t *liveTarget) standBy(areas []string) error { return t.session.Prepare(areas...) }

func (t *liveTarget) expect(label record.Label, areas []string) error {
	if len(areas) == 0 {
		return nil
	}
	t.paused = true
	if err := t.session.Expect(label, areas...); err != nil {
		return err
	}
	return t.update(t.db.Control())
}

func (t *liveTarget) committed(area string) { t.session.Committed(area) }

func (t *liveTarget) settle() error {
	if t.unpin != nil {
		t.unpin()
		t.unpin = nil
	}
	if !t.paused {
		return nil
	}
	t.paused = false
	return t.update(t.session.Settle())
}

// update takes the control file that a request came back with, even if one area failed.
func (t *liveTarget) update(c *control.Control, err error) error {
	t.control = cmp.Or(c, t.control)
	return err
}
