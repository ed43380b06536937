package writer

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture"
	"afterlook/internal/store"
)

// openWriter takes over from whatever the last writer left, however that ended. It owns the lock, even if it fails.
func openWriter(db *store.DB, lock *disk.Lock) (*writer, error) {
	w := newWriter(db, lock)
	c, err := db.Control()
	if err == nil {
		err = db.CheckOwner(c)
	}
	if err == nil {
		err = w.recover(c)
	}
	if err != nil {
		w.drop()
		return nil, err
	}
	return w, nil
}

func (w *writer) recover(c *control.Control) error {
	disk.Sweep(w.db.Path())
	disk.Sweep(w.db.Path("shadow"))
	w.mail.takeOver()
	_, unreadable := w.db.ReadControl()
	t, err := w.db.TrailAt(c)
	if err != nil {
		return err
	}
	t.Head = nil
	last, err := w.findEnd(c, t, unreadable == nil)
	if err != nil {
		return err
	}
	w.control = c
	for _, a := range c.Areas {
		w.keep(capture.New(w.db, w.log, a))
	}
	w.tail = newTail(w.db.TrailDir(), c.Database, c.Head)
	w.unsaved = w.unsaved || unreadable != nil
	if last == "" {
		err = w.rotate()
	} else {
		w.tail.file, err = disk.Open(last)
		// What a killed writer left may never have reached the disk.
		w.tail.size, w.tail.unsynced, w.tail.unnamed = c.Tail, w.unsaved, w.unsaved
	}
	if err == nil {
		err = w.noteNewHome()
	}
	if err != nil {
		return err
	}
	if err := w.flush(); err != nil {
		return err
	}
	return w.dropShadows()
}

// noteNewHome notes that the control directory is somewhere new. CheckOwner has let
// it pass, so it was renamed, or is a copy that shares nothing with its original.
func (w *writer) noteNewHome() error {
	home, err := w.db.Home()
	if was := w.control.Home; err != nil || home.Inode == was.Inode && home.Path == was.Path {
		return err
	} else if home.Inode != was.Inode {
		w.control.Owner = rand.Text()
	}
	w.control.Home = home
	return w.changed()
}

// findEnd takes in the transactions that reached the trail but not the control
// file, and cuts off what follows them. It returns the segment to append to, or "" to start one.
func (w *writer) findEnd(c *control.Control, t *trail.Trail, trusted bool) (string, error) {
	if n := len(t.Segments); trusted && n > 0 {
		if s := t.Segments[n-1]; s.First <= c.Head.Block && s.Last == 0 && s.Size == c.Tail {
			return s.Name, nil
		}
	}
	w.unsaved = true
	segment, size, damage := locate(t, c.Head)
	stopped := damage
	if damage == nil {
		owner, home, dir := c.Owner, c.Home, c.Store
		stopped = catchUp(c, t)
		c.Owner, c.Home, c.Store = owner, home, dir
		segment, size, damage = locate(t, c.Head)
	}
	for _, err := range []error{stopped, damage} {
		if err != nil && !errors.Is(err, record.ErrDamaged) {
			return "", err
		}
	}
	// A crash explains a segment that just stops. Anything else may be wanted again.
	torn, _ := errors.AsType[*trail.Damage](stopped)
	keep := stopped != nil && (torn == nil || !torn.Torn)
	appendTo := ""
	for i := len(t.Segments) - 1; i >= 0; i-- {
		var err error
		switch s := t.Segments[i]; {
		case s.First > c.Head.Block:
			err = cut(w.db, s, 0, keep)
		case s.Name == segment && damage == nil:
			err = cut(w.db, s, size, keep)
			if s.Last == 0 {
				appendTo, c.Tail = segment, size
			}
		}
		if err != nil {
			return "", err
		}
	}
	if damage != nil {
		w.lasting = fault.Damagedf("%w\nlogging goes on in a new segment, but the trail before serial %d has a hole\n"+
			"run ctlfile heal if there is an archive, and else dumpw for a new starting point", damage, c.Head.Serial+1)
	}
	return appendTo, disk.SyncDir(w.db.TrailDir())
}

// catchUp reads on from the head, proving that the chain goes on from it.
func catchUp(c *control.Control, t *trail.Trail) error {
	next := t.At(c.Head.Block + 1)
	defer next.Close()
	if _, err := next.Next(); errors.Is(err, io.EOF) {
		return nil
	} else if err != nil {
		return err
	}
	return c.CatchUp(t)
}

// locate finds the segment that holds the head's block, and where that block ends.
func locate(t *trail.Trail, head trail.Position) (segment string, end int64, err error) {
	bounded := *t
	bounded.Head = &head
	cursor := bounded.At(head.Block)
	defer cursor.Close()
	h, err := cursor.Next()
	if errors.Is(err, io.EOF) || err == nil && h.Block != head.Block {
		err = fault.Damagedf("the trail does not hold its last block, number %d", head.Block)
	}
	if err == nil {
		_, err = cursor.Bytes()
	}
	if err != nil {
		return "", 0, err
	}
	segment, offset := cursor.Where()
	return segment, offset + trail.HeaderSize + int64(h.Payload), nil
}

// cut removes what a segment holds from an offset on; with keep, to a file beside it.
func cut(db *store.DB, s trail.Segment, from int64, keep bool) error {
	if s.Size <= from && from > 0 {
		return nil
	}
	f, err := disk.Open(s.Name)
	if err != nil {
		return err
	}
	defer f.Close()
	if keep && s.Size > from {
		aside, err := disk.Stage(db.Path(fmt.Sprintf("%s.cut-%d", filepath.Base(s.Name), time.Now().UnixMilli())))
		if err != nil {
			return err
		}
		defer aside.Discard()
		if _, err := io.Copy(aside, io.NewSectionReader(f, from, s.Size-from)); err != nil {
			return err
		}
		if err := aside.Commit(); err != nil {
			return err
		}
		db.Say.Warn("%s ended in %s that are not part of the trail; they are now in %s", s.Name, say.Bytes(s.Size-from), aside.Target)
	}
	if from == 0 {
		return disk.Remove(s.Name)
	}
	if err := f.Truncate(from); err != nil {
		return err
	}
	return f.Sync()
}
