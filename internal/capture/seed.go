package capture

import (
	"bytes"
	"iter"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/capture/shadow"
)

// Seed makes the shadow of a new area. If logged, its contents become a
// transaction; otherwise they are the state at serial 0, which only a dump keeps.
func (a *Area) Seed(logged bool) error {
	info, err := a.stat()
	if err != nil {
		return err
	}
	a.Access, a.Checked = disk.AccessOf(info), time.Now()
	var got reading
	err = shadow.Create(a.db, a.Name, func(f *disk.File) (err error) {
		got, err = a.read(&mirror{area: a, Target: f}, Mode{Accept: true})
		return err
	})
	if err != nil {
		return err
	}
	if err := a.use(shadow.OpenNew(a.db, a.Name)); err != nil {
		return err
	}
	if logged {
		err = a.logContents()
	} else {
		a.State, err = record.StateOf(a.shadow.Reader())
	}
	a.kind.caught(nil, false)
	a.Added, a.Stamp, a.Shadow.Serial = a.Serial, got.stamp, a.Serial
	return err
}

func (a *Area) logContents() error {
	t := newTransaction(a, a.log.Draft(a, time.Now(), false))
	defer t.free()
	t.begin.Op, t.begin.Old, t.begin.Label = record.Add, &record.State{}, record.Label{Program: "ctlfile", Attribution: record.Unknown}
	all := func(size int) iter.Seq[int64] {
		return func(yield func(int64) bool) {
			for page := int64(0); page*int64(size) < a.shadow.Size() && yield(page); {
				page++
			}
		}
	}
	t.aim(bytes.NewReader(nil), a.shadow.Reader(), all)
	if err := t.comparePages(nil); err != nil {
		return err
	}
	return t.write()
}
