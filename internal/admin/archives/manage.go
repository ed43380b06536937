// Package archives holds the operator's commands for archives. It adds, removes,
// lists and syncs them, replaces damaged segments and dumps with their copies,
// and makes a control directory from one, so that the same history goes on.
package archives

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"afterlook/formats/control"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
	"afterlook/internal/store/archive/backend"
)

// Add makes a place one of the database's archives, and fills it. For one that
// it has already, Add changes the settings that are given, and claims and fills it again.
func Add(ctx context.Context, db *store.DB, typed control.Archive) error {
	if _, err := archive.ParseRecipients(typed.Recipients); err != nil {
		return err
	}
	typed.Recipients = archive.KeyLines(strings.Join(typed.Recipients, "\n"))
	var conf control.Archive
	err := edit(db, "add "+typed.Location, func(c *control.Control) (err error) {
		if conf, err = archive.Resolve(c, typed); err != nil {
			return err
		}
		if err := prepare(db, conf.Location); err != nil {
			return err
		}
		if err := archive.ClaimOne(ctx, db, c, conf); err != nil {
			return err
		}
		i := slices.IndexFunc(c.Archives, func(known control.Archive) bool { return known.Location == conf.Location })
		if i < 0 {
			c.Archives = append(c.Archives, conf)
			return archive.Forget(db, conf)
		}
		if !slices.Equal(c.Archives[i].Recipients, conf.Recipients) {
			db.Say.Warn("only new objects are encrypted to the new keys; keep the old secret key too, and give --identity for each")
		}
		was := c.Archives[i]
		if was.Endpoint != conf.Endpoint {
			db.Say.Warn("%s is now reached at %s, and nothing more goes to its old server; to ship to both, give each its own prefix", conf.Location, conf.Endpoint)
		}
		c.Archives[i] = conf
		return archive.Forget(db, was)
	})
	if err == nil {
		report(db, conf)
	}
	return err
}

// prepare makes an archive's directory, which shipping never does.
func prepare(db *store.DB, location string) error {
	if backend.IsBucket(location) {
		return nil
	}
	inside := archive.SameDirectory(location, db.Store) || archive.SameDirectory(location, db.Root)
	for dir := location; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		inside = inside || slices.ContainsFunc([]string{db.Path(), db.TrailDir(), db.DumpDir()}, func(own string) bool { return archive.SameDirectory(dir, own) })
	}
	if inside {
		return fault.Usagef("%s is part of what an archive is a copy of; name a directory elsewhere, best on another disk", location)
	}
	if err := disk.MkdirAll(location); err != nil {
		return fmt.Errorf("%w; name a directory that this user can write to", err)
	}
	if user, foreign := disk.Foreign(location); foreign {
		db.Say.Warn("%s is not the directory of the user who owns %s, and only root may be able to ship to it; run: chown -R %d %s",
			location, db.Path(), user, say.Word(location))
	}
	return nil
}

// Remove stops shipping to an archive, and leaves what it holds.
func Remove(db *store.DB, location string) error {
	return edit(db, "remove "+location, func(c *control.Control) error {
		conf, err := archive.Find(c, location)
		if err != nil {
			return err
		}
		c.Archives = slices.DeleteFunc(c.Archives, func(known control.Archive) bool { return known.Location == conf.Location })
		db.Say.Info("nothing more is shipped to %s; what it holds stays there", conf.Location)
		return archive.Forget(db, conf)
	})
}

// edit changes the list of archives, and then brings them up to date.
func edit(db *store.DB, what string, change func(*control.Control) error) error {
	return writer.With(db, func(s *writer.Session) error {
		lock, err := disk.TakeLock(db.Path(store.ArchivesLock), disk.Exclusive, time.Minute)
		if err != nil {
			return fault.IfLocked(err, "another ctlfile archive command is at work; try again when it has finished")
		}
		defer lock.Release()
		c, err := db.Control()
		if err == nil {
			err = db.CheckOwner(c)
		}
		if err != nil {
			return err
		}
		// A copy that shares nothing gets a new owner's word from its first writer, and the claim must carry that.
		if home, err := db.Home(); err == nil && home.Inode != c.Home.Inode {
			if c, err = s.Sync(); err != nil {
				return err
			}
		}
		if err := change(c); err != nil {
			return err
		}
		archives := append([]control.Archive{}, c.Archives...) // an empty list, not none
		if err := s.Edit(writer.Edit{Archives: &archives}); err != nil {
			return err
		}
		return s.LogEvent("archive", what)
	})
}

// Sync brings the named archives, or all, up to date with what is logged.
func Sync(ctx context.Context, db *store.DB, locations []string) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	archives := c.Archives
	if len(locations) > 0 {
		archives = make([]control.Archive, len(locations))
	}
	for i, location := range locations {
		if archives[i], err = archive.Find(c, location); err != nil {
			return err
		}
	}
	if len(archives) == 0 {
		return fmt.Errorf("%s has no archive; add one with ctlfile archive add LOCATION", db.Root)
	}
	if err := archive.ShipTo(ctx, db, archives); err != nil {
		return err
	}
	for _, conf := range archives {
		report(db, conf)
	}
	return nil
}

func report(db *store.DB, conf control.Archive) {
	if db.ShipLater {
		db.Say.Info("shipping to %s, %s", conf.Location, secrecy(conf))
		return
	}
	lag := archive.Lags(db, &control.Control{Archives: []control.Archive{conf}})[0]
	db.Say.Info("archive %s is up to date at serial %d, %s", conf.Location, lag.Serial, secrecy(conf))
}

func secrecy(conf control.Archive) string {
	if len(conf.Recipients) == 0 {
		return "not encrypted"
	}
	return "encrypted to " + say.Count(len(conf.Recipients), "key")
}
