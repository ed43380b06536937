package writer

import (
	"cmp"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/store"
)

// pinTimeout is how long a dump waits for another to finish.
const pinTimeout = time.Minute

func (s *Session) tell(q request) error {
	_, err := s.do(q)
	return err
}

// tellAbout is tell for a request about some areas, where none does not mean all.
func (s *Session) tellAbout(areas []string, q request) error {
	if len(areas) == 0 {
		return nil
	}
	q.Areas = areas
	return s.tell(q)
}

// Sync logs the pending changes of the named areas, or of all, and returns the
// control file after that. An area that fails does not stop the others.
func (s *Session) Sync(areas ...string) (*control.Control, error) {
	return s.do(request{Verb: "sync", Areas: areas})
}

// Pin is Sync, after which the shadow files of those areas hold exactly that state until release. Capture goes on meanwhile.
func (s *Session) Pin(areas ...string) (c *control.Control, release func(), err error) {
	lock, err := disk.TakeLock(s.db.Path(store.ShadowLock), disk.Exclusive, pinTimeout)
	if err != nil {
		return nil, nil, fault.IfLocked(err, "another dump is being written; try again when it has finished")
	}
	c, err = s.do(request{Verb: "pin", Areas: areas})
	s.resign() // a follower should not have to wait for the dump
	if err != nil {
		lock.Release()
		return nil, nil, err
	}
	return c, lock.Release, nil
}

// DistrustShadow has an area's shadow proved, and rebuilt if it is damaged.
func (s *Session) DistrustShadow(area string) error {
	return s.tell(request{Verb: "distrust", Areas: []string{area}})
}

// Mark logs pending changes and names the state after them.
func (s *Session) Mark(name string, label record.Label) (*control.Control, error) {
	return s.do(request{Verb: "mark", Name: name, Label: label})
}

// Note puts a remark, or restart data, in the trail.
func (s *Session) Note(label record.Label) error {
	return s.tell(request{Verb: "note", Label: label})
}

// SetStatus changes the state of areas. Bringing one up logs how it differs from
// the head: as a restore, under label, if it was recovering.
func (s *Session) SetStatus(status control.Status, label *record.Label, areas ...string) error {
	return s.tellAbout(areas, request{Verb: "status", Status: status, Label: *cmp.Or(label, &record.Label{})})
}

// Add logs the contents of new areas.
func (s *Session) Add(specs []control.Spec) (*control.Control, error) {
	return s.do(request{Verb: "add", Specs: specs})
}

// Respell changes how the later changes to some record files are read.
func (s *Session) Respell(specs []control.Spec) error {
	q := request{Verb: "respell", Specs: specs}
	for _, spec := range specs {
		q.Areas = append(q.Areas, spec.Name)
	}
	return s.tell(q)
}

// Remove logs an area's pending changes, if it can, and takes it out of the database. Its history stays.
func (s *Session) Remove(area string) error {
	return s.tell(request{Verb: "remove", Areas: []string{area}})
}

// Prepare logs pending changes, and has the writer stand by for Expect, so that no
// lock is held while it is busy with something else. Call it just before taking the write locks.
func (s *Session) Prepare(areas ...string) error {
	s.prepared = true
	return s.tellAbout(areas, request{Verb: "prepare"})
}

// Expect logs pending changes, and pauses capture in the areas until Settle.
// Call it holding their write locks, before changing anything. After [ErrBusy], release them and start again from Prepare.
func (s *Session) Expect(label record.Label, areas ...string) error {
	s.expected = request{Verb: "settle", Label: label, Areas: areas, Committed: map[string]string{}}
	return s.tellAbout(areas, request{Verb: "expect"})
}

// Pause has the writer close the areas' files, and leave them alone until Settle or the session's end.
// It logs only the commits that a follower has already copied.
func (s *Session) Pause(areas ...string) error {
	s.expected = request{Verb: "settle", Areas: areas}
	return s.tellAbout(areas, request{Verb: "pause"})
}

// Committed says that an expected area has just been changed, by one commit that wrote pages or by one rename.
func (s *Session) Committed(area string) {
	if path, err := s.db.AreaPath(area); err == nil && s.expected.Committed != nil {
		s.expected.Committed[area] = disk.StampAt(path)
	}
}

// Settle logs the committed changes under the label given to Expect, and lets capture go on.
func (s *Session) Settle() (*control.Control, error) {
	q := s.expected
	s.expected = request{}
	if len(q.Areas) == 0 {
		return s.db.Control()
	}
	return s.do(q)
}

// Edit is a change to the control file. Fields left at zero change nothing.
type Edit struct {
	Archives    *[]control.Archive
	Settings    *control.Settings
	Watches     *[]control.Spec
	Directories *[]string
	Links       []control.Link // to accept
	FirstBlock  uint64
	PrunedDumps []string
	Owner       string
	Rotate      bool // start a new segment
}

// Edit changes the control file.
func (s *Session) Edit(e Edit) error {
	e.Archives, e.Watches, e.Directories = notNull(e.Archives), notNull(e.Watches), notNull(e.Directories)
	return s.tell(request{Verb: "edit", Edit: e})
}

// notNull keeps an empty list from passing for no change, as JSON's null would in another process.
func notNull[T any](list *[]T) *[]T {
	if list != nil && *list == nil {
		return &[]T{}
	}
	return list
}
