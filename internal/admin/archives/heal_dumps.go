package archives

import (
	"errors"
	"io/fs"
	"path/filepath"
	"slices"

	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/progress"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
	"afterlook/internal/store/catalogue"
)

// dumps mends the damaged dumps, and brings back the missing ones. The local trail starts after a serial.
func (h *healer) dumps(start uint64) error {
	if err := disk.MkdirAll(h.db.DumpDir()); err != nil {
		return err
	}
	local, err := catalogue.List(h.db)
	if err != nil {
		return err
	}
	for _, e := range local {
		bar := progress.Start(h.db.Say, "checking", e.Size)
		err := e.Verify(bar)
		bar.Done()
		if catalogue.IsDamage(err) {
			h.mendDump(e.Name, err)
		} else if err != nil {
			return err
		}
	}
	if local, err = catalogue.List(h.db); err != nil {
		return err
	}
	absent, err := h.absent(local)
	if err != nil {
		return err
	}
	// Prune takes dumps away on purpose. Another is wanted back if the trail still goes on from it, or if one that stays builds on it.
	bases := map[trail.ID]bool{}
	note := func(e *catalogue.Entry) {
		for i := 0; e.Header != nil && i < len(e.Header.Areas); i++ {
			if base := e.Header.Areas[i].Base; base != nil {
				bases[base.ID] = true
			}
		}
	}
	for _, e := range local {
		note(e)
	}
	for _, e := range slices.Backward(absent) {
		inTrail := start <= e.Header.Serial && e.Header.Serial <= h.c.Head.Serial
		if bases[e.Header.ID] || inTrail && !slices.Contains(h.c.PrunedDumps, e.Name) {
			h.mendDump(e.Name, fs.ErrNotExist)
			note(e)
		}
	}
	return nil
}

// absent returns the database's dumps that only archives have, oldest first.
func (h *healer) absent(local catalogue.Catalogue) (absent catalogue.Catalogue, err error) {
	seen := map[string]bool{}
	for _, e := range local {
		seen[e.Name] = true
	}
	for _, r := range h.archives {
		files, err := r.Dumps()
		if err != nil {
			return nil, err
		}
		for _, f := range files {
			if seen[f.Name] {
				continue
			}
			if e := catalogue.Load(f); e.Err == nil && e.Header.Database == h.c.Database {
				absent, seen[f.Name] = append(absent, e), true
			} else if e.Err != nil && !catalogue.IsDamage(e.Err) {
				return nil, e.Err
			}
		}
	}
	absent.Sort()
	return absent, nil
}

func (h *healer) mendDump(name string, cause error) {
	h.mend(filepath.Join(h.db.DumpDir(), name), cause, func(r *archive.Reader, staged *disk.Staged) error {
		files, err := r.Dumps()
		if err != nil {
			return err
		}
		i := slices.IndexFunc(files, func(f store.File) bool { return f.Name == name })
		if i < 0 {
			return errors.New("it has no such dump")
		}
		bar := progress.Start(h.db.Say, "fetching", files[i].Size)
		defer bar.Done()
		if err := archive.FetchDump(files[i], staged, bar); err != nil || h.dryRun {
			return err
		}
		return staged.Commit()
	})
}
