// Package backup writes dumps. It reads the shadows, so it takes no lock on the application's files.
package backup

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/dump"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/discover"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/point"
)

// Options say what to dump, and where to.
type Options struct {
	Kind  dump.Kind
	Areas []string // as typed; none stands for all
	// Output is a file, a directory or "-". If it is empty, the dump goes into the catalogue.
	Output string
}

// Run logs pending changes and writes a dump.
func Run(db *store.DB, o Options) error {
	names, err := chooseAreas(db, o.Areas)
	if err != nil && lookForNewFiles(db) {
		names, err = chooseAreas(db, o.Areas)
	}
	if err != nil {
		return err
	}
	to, err := destinationOf(db, o.Output)
	if err != nil {
		return err
	}
	lock, err := catalogue.Hold(db) // or a base could go before the dump that builds on it is there to keep it
	if err != nil {
		return err
	}
	defer lock.Release()
	return writer.With(db, func(s *writer.Session) error {
		j := &job{db: db, session: s, kind: o.Kind, names: names, to: to}
		return errors.Join(j.run(), j.leftOut)
	})
}

// lookForNewFiles has the files that match a watched pattern made areas, and reports whether there were any.
func lookForNewFiles(db *store.DB) bool {
	c, err := db.Control()
	if err != nil || len(discover.Search(db, c).New) == 0 {
		return false
	}
	_ = writer.With(db.Offline(), func(s *writer.Session) error { // the dump meets any failure again
		_, err := s.Sync()
		return err
	})
	return true
}

func chooseAreas(db *store.DB, typed []string) ([]string, error) {
	c, err := db.Control()
	if err != nil {
		return nil, err
	}
	if len(c.Areas) == 0 {
		return nil, errors.New("the database has no areas to dump; " + discover.NoAreasAdvice(c))
	}
	var names []string
	for _, text := range typed {
		a, err := db.FindArea(c, text)
		if err != nil {
			return nil, err
		}
		names = append(names, a.Name)
	}
	return names, nil
}

type job struct {
	db      *store.DB
	session *writer.Session
	kind    dump.Kind
	names   []string // none stands for all
	to      destination
	leftOut error // why some areas are not in the dump
}

// badShadow is an area whose shadow does not hold what the trail says.
type badShadow string

func (b badShadow) Error() string {
	return fmt.Sprintf("the shadow of %s does not match its checksum", string(b))
}

// leaveDamage starts a new segment if the newest is damaged. What is logged
// after the dump is then within reach again, and prune can remove the damage.
func (j *job) leaveDamage() error {
	t, err := j.db.Trail()
	if err != nil || len(t.Segments) == 0 || j.kind != dump.Full || !j.to.catalogue {
		return nil //nolint:nilerr // the dump itself meets a trail that is not there
	}
	if err = t.Segment(len(t.Segments) - 1).Prove(); !catalogue.IsDamage(err) {
		return err
	}
	j.db.Say.Warn("%v; going on in a new segment; run ctlfile verify", err)
	return j.session.Edit(writer.Edit{Rotate: true})
}

func (j *job) run() error {
	if err := j.leaveDamage(); err != nil {
		return err
	}
	for distrusted := map[badShadow]bool{}; ; {
		err := j.attempt()
		area, bad := errors.AsType[badShadow](err)
		if !bad {
			return err
		}
		if distrusted[area] || j.to.spent {
			return fault.Damagedf("%w, although it did a moment ago; check the disk and memory of this machine, then run ctlfile verify --deep", err)
		}
		if err := j.session.DistrustShadow(string(area)); err != nil {
			return err
		}
		distrusted[area] = true
	}
}

func (j *job) attempt() error {
	c, release, err := j.pin()
	if err != nil {
		return err
	}
	defer release()
	h := j.header(c)
	changed, err := findChanges(j.db, c, h)
	if err != nil {
		return err
	}
	shadows := &shadows{db: j.db, header: h, changed: changed}
	if j.to.stream { // what has gone down a pipe cannot be taken back, so find a bad shadow first
		if err := shadows.read("checking", nil); err != nil {
			return err
		}
	}
	where, size, err := j.to.write(h, shadows.writeTo)
	if err != nil {
		return err
	}
	j.db.Say.Info("%s dump of %s at serial %d: %s in %s", h.Kind, describeAreas(h), h.Serial, say.Bytes(size), where)
	return j.session.LogEvent("dump", fmt.Sprintf("%s dump of %s at serial %d in %s", h.Kind, describeAreas(h), h.Serial, where))
}

// pin stills the shadows. One lost or damaged file must not stop the nightly
// dump of all the others, so the catalogue gets those and the failure is reported after.
func (j *job) pin() (*control.Control, func(), error) {
	c, release, cause := j.session.Pin(j.names...)
	if cause == nil || !j.to.catalogue || fault.StatusOf(cause) == fault.Busy {
		return c, release, cause
	}
	c, err := j.db.Control()
	if err != nil {
		return nil, nil, cause
	}
	sound, failed := j.sift(slices.DeleteFunc(c.AreaNames(), func(name string) bool { return !j.covers(name) }))
	if len(sound) == 0 || len(failed) == 0 {
		return nil, nil, cause
	}
	j.names, j.leftOut = sound, fmt.Errorf("%w\nnot dumped: %s", cause, say.Some(failed))
	return j.session.Pin(sound...)
}

// sift finds the areas that cannot be logged. It halves the list, because each request costs as much as all areas together.
func (j *job) sift(names []string) (sound, failed []string) {
	if _, err := j.session.Sync(names...); err == nil {
		return names, nil
	} else if len(names) <= 1 {
		return nil, names
	}
	sound, failed = j.sift(names[:len(names)/2])
	moreSound, moreFailed := j.sift(names[len(names)/2:])
	return slices.Concat(sound, moreSound), slices.Concat(failed, moreFailed)
}

func (j *job) covers(name string) bool { return len(j.names) == 0 || slices.Contains(j.names, name) }

// timeOfHead is when the last serial was logged. The head's own time may be that of a mark after it.
func (j *job) timeOfHead(c *control.Control) time.Time {
	if c.Head.Serial == 0 {
		return c.Created
	}
	if t, err := j.db.TrailAt(c); err == nil {
		if at := point.TimeOf(t, c.Head.Serial); !at.IsZero() {
			return at
		}
	}
	return c.Head.Time
}

func (j *job) header(c *control.Control) *dump.Header {
	h := &dump.Header{Database: c.Database, Kind: j.kind, Serial: c.Head.Serial, Time: j.timeOfHead(c), Created: time.Now().UTC()}
	_, _ = rand.Read(h.ID[:]) // it cannot fail
	for _, a := range c.Areas {
		if !j.covers(a.Name) {
			continue
		}
		if a.Status != control.Up {
			j.db.Say.WarnOnce("%s is %s, so the dump has it as it was last logged, at serial %d, and not as the file is now", a.Name, a.Status, a.Serial)
		}
		h.Areas = append(h.Areas, dump.Area{Spec: a.Spec, State: a.State, Access: a.Access, Added: a.Added, Serial: a.Serial})
	}
	return h
}

func describeAreas(h *dump.Header) string {
	if len(h.Areas) == 1 {
		return h.Areas[0].Name
	}
	return say.Count(len(h.Areas), "area")
}
