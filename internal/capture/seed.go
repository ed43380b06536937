package capture

import (
	"bytes"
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
	var since string
	err = shadow.Create(a.db, a.Name, func(f *disk.File) (err error) {
		since, err = a.read(&canvas{surface: f}, Mode{Accept: true})
		return err
	})
	if err != nil {
		return err
	}
	s, err := shadow.OpenNew(a.db, a.Name)
	if err != nil {
		return err
	}
	a.use(s)
	if logged {
		err = a.logContents()
	} else {
		a.State, err = record.StateOf(s.Reader())
	}
	a.Added, a.Stamp, a.Shadow.Serial = a.Serial, since, a.Serial
	return err
}

func (a *Area) logContents() error {
	begin := a.log.Draft(a, time.Now(), false)
	begin.Op, begin.Old, begin.Label = record.Add, &record.State{}, record.Label{Program: "ctlfile", Attribution: record.Unknown}
	size := a.shadow.Size()
	a.aim(bytes.NewReader(nil), a.shadow.Image)
	a.pager.pages = func(yield func(int64) bool) {
		for page := int64(0); page*int64(a.pager.size) < size; page++ {
			if !yield(page) {
				return
			}
		}
	}
	s, err := a.surveyPages(begin.Serial, size)
	if err != nil {
		return err
	}
	return a.write(&begin, s)
}
