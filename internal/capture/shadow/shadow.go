// Package shadow keeps a copy of an area as of its last logged transaction.
//
// The copy is a file and, over it, an image of the changes that the file may
// not have yet: they wait until the trail is durable, and while a dump reads the file.
package shadow

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/overlay"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/materialize"
)

// Shadow reads as the area does at the head of the trail.
type Shadow struct {
	*overlay.Image
	// Spliced says that a change since the last Move was logged as splices.
	// Those cannot be replayed over a half-written file, so Move replaces it whole.
	Spliced bool

	db       *store.DB
	name     string
	file     *disk.File
	left     fs.FileInfo // the file as we last left it
	unsynced bool
}

// Create makes a new shadow file, whose contents fill writes.
func Create(db *store.DB, name string, fill func(*disk.File) error) error {
	if err := disk.MkdirAll(db.Path("shadow")); err != nil {
		return err
	}
	staged, err := disk.Stage(db.ShadowPath(name))
	if err != nil {
		return err
	}
	defer staged.Discard()
	if err := fill(staged.File); err != nil {
		return err
	}
	return staged.Commit()
}

// OpenNew opens a shadow that Create has just made.
func OpenNew(db *store.DB, name string) (*Shadow, error) {
	s := &Shadow{db: db, name: name}
	return s, s.open()
}

func (s *Shadow) open() (err error) {
	s.Close()
	if s.file, err = disk.Open(s.db.ShadowPath(s.name)); err != nil {
		return err
	}
	if s.left, err = s.file.Stat(); err != nil {
		return err
	}
	if s.Image == nil {
		s.Image = overlay.New(fileOf{s}, 0, s.db.Path())
	}
	s.Reset(s.left.Size())
	return nil
}

// fileOf reads whichever file is the shadow's now.
type fileOf struct{ s *Shadow }

func (f fileOf) ReadAt(p []byte, off int64) (int, error) { return f.s.file.ReadAt(p, off) }

// Open opens an area's shadow, catching it up with the durable trail, and rebuilding it if it is lost or damaged.
func Open(db *store.DB, area *control.Area) (*Shadow, error) {
	s := &Shadow{db: db, name: area.Name}
	err := s.open()
	if err == nil {
		err = s.catchUp(area)
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, record.ErrDamaged) {
		if err = restore(db, area); err == nil {
			s.Spliced, s.unsynced = false, true
			err = s.open()
		}
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Shadow) catchUp(area *control.Area) error {
	trusted := disk.Stamp(s.left) == area.Shadow.Stamp
	s.unsynced = !trusted
	if !trusted {
		if err := prove(s.Reader(), area); !errors.Is(err, record.ErrDamaged) {
			return err
		}
	} else if area.Shadow.Serial >= area.Serial {
		return nil
	}
	if err := s.replay(area); err != nil {
		return fault.Damagedf("%w", err) // whatever the cause, a dump may still serve
	}
	if trusted {
		return nil
	}
	return prove(s.Reader(), area)
}

func (s *Shadow) replay(area *control.Area) error {
	t, err := s.db.Trail()
	if err != nil {
		return err
	}
	player := overlay.NewPlayer(s.Image, record.State{})
	player.Unproved = true
	return materialize.PagesOf(t, area.Name, area.Shadow.Serial, area.Serial, func(rec *record.Record) error { return player.Play(rec, false) })
}

func prove(r io.Reader, area *control.Area) error {
	state, err := record.StateOf(r)
	if err == nil && state != area.State {
		return fault.Damagedf("the shadow of %s does not match its checksum", area.Name)
	}
	return err
}

// restore makes the shadow anew, from the live file if that has not changed, and else from a dump and the trail.
func restore(db *store.DB, area *control.Area) error {
	source := "the live file"
	err := Create(db, area.Name, func(dst *disk.File) error {
		if copyLive(db, area, dst) == nil {
			return nil
		}
		source = "a dump and the trail"
		if err := dst.Truncate(0); err != nil {
			return err
		}
		state, err := materialize.Area(db.Say, db, area.Name, area.Serial, dst)
		if err == nil && state != area.State {
			return fault.Damagedf("the result does not match its checksum")
		}
		return err
	})
	if err != nil {
		name := say.Path(area.Name)
		return fault.Damagedf("the shadow of %s is lost or damaged, and cannot be rebuilt: %w\n"+
			"to go on from the file as it is now, run: ctlfile remove %s && ctlfile add %s && dumpw", area.Name, err, name, name)
	}
	if area.Shadow.Stamp != "" {
		db.Say.Warn("the shadow of %s was lost or damaged; rebuilt it from %s", area.Name, source)
	}
	return nil
}

func copyLive(db *store.DB, area *control.Area, dst *disk.File) error {
	path, err := db.AreaPath(area.Name)
	if err != nil {
		return err
	}
	live, err := os.Open(path)
	if err != nil {
		return err
	}
	defer live.Close()
	if info, err := live.Stat(); err != nil || info.Size() != area.Size {
		return fmt.Errorf("%s has changed", path)
	}
	if err := overlay.Copy(dst, io.NewSectionReader(live, 0, area.Size)); err != nil {
		return err
	}
	return prove(io.NewSectionReader(dst, 0, area.Size), area)
}

// Intact reports whether the file is as we left it.
func (s *Shadow) Intact() bool {
	return disk.StampAt(s.file.Name()) == disk.Stamp(s.left)
}

// Move writes the changes to the file. The trail must hold them durably first.
// It reports whether it replaced the file, after which Settle must come before the next Move.
func (s *Shadow) Move() (replaced bool, err error) {
	if !s.Changed() {
		return false, nil
	}
	s.unsynced = true
	if s.Spliced || s.Rewritten() {
		if err := Create(s.db, s.name, func(dst *disk.File) error { return s.CopyTo(dst) }); err != nil {
			return false, err
		}
		s.Spliced = false
		return true, s.open()
	}
	if err := s.FlushTo(s.file); err != nil {
		return false, err
	}
	s.Reset(s.Size())
	s.left, err = s.file.Stat()
	return false, err
}

// Settled reports whether the file is durable and has every change.
func (s *Shadow) Settled() bool { return !s.unsynced && !s.Changed() }

// Settle makes the file durable, and returns its stamp.
func (s *Shadow) Settle() (string, error) {
	if s.unsynced {
		if err := s.file.Sync(); err != nil {
			return "", err
		}
		s.unsynced = false
	}
	return disk.Stamp(s.left), nil
}

// Close drops the changes that the file does not have; the trail can supply them again.
func (s *Shadow) Close() {
	if s.Image != nil {
		s.Reset(0)
	}
	if s.file != nil {
		_ = s.file.Close() // Settle is what makes it durable
		s.file = nil
	}
}
