package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/dump"
	"afterlook/formats/record"
	"afterlook/internal/admin/archives"
	"afterlook/internal/admin/config"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/inuse"
	"afterlook/internal/base/say"
	"afterlook/internal/capture"
	"afterlook/internal/capture/discover"
	"afterlook/internal/capture/writer"
	"afterlook/internal/dump/backup"
	"afterlook/internal/dump/restore"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
)

const (
	// unclaimed is a file in the control directory which says that the archive has yet to learn of its new owner.
	unclaimed = "unclaimed"
	// probePatience is how long an archive may keep an application waiting that has its data here.
	probePatience = 2 * time.Second
	// copyPatience is that for a copy, which may be an old one: only the archive can tell.
	copyPatience = 5 * time.Second
	attachRetry  = 5 * time.Second
)

// prepare makes the root ready. Each step can be repeated, so a boot that was cut short is completed by the next.
func (s *service) prepare() (err error) {
	withArchive := s.Archive.Location != ""
	if s.db, err = store.Open(s.say, s.Root); err != nil && !errors.Is(err, store.ErrNoDatabase) {
		return err
	}
	switch local := err == nil && s.hasHistory(); {
	case withArchive && local:
		err = s.carryOn()
	case withArchive:
		err = s.startFromArchive()
	case err != nil && len(s.Watch) > 0:
		err = s.startAnew()
	}
	if err != nil {
		return err
	}
	if withArchive {
		if err := s.bringUp(); err != nil {
			return err
		}
	}
	if err := s.configure(); err != nil || !withArchive {
		return err
	}
	s.ensureDump()
	if c, err := s.db.Control(); err == nil && (c.Settings.KeepDumps > 0 || c.Settings.KeepFor > 0) {
		s.say.Info("the archive is pruned only by: ctlfile prune --archive %s", say.Word(s.Archive.Location))
	}
	err = s.attach(context.Background())
	if away, ok := errors.AsType[unreachable](err); ok {
		s.say.Warn("%v\nnothing is shipped to it until it is back", away)
		return nil
	}
	return err
}

// hasHistory tells a control directory from what an interrupted first boot or recovery leaves.
func (s *service) hasHistory() bool {
	if _, err := os.Lstat(s.db.Path("control")); err == nil {
		return true
	}
	if _, err := os.Lstat(s.db.Path() + "-recovering"); err == nil {
		return false
	}
	_, err := s.db.Control()
	return err == nil
}

// carryOn takes a control directory that was copied back to its own path for the original.
// It refuses one that the archive has left behind, on which the application would fork the history.
func (s *service) carryOn() error {
	c, err := s.db.Control()
	if err != nil {
		return err
	}
	if disk.Held(s.db.Path(store.FollowerLock)) {
		return fault.Busyf("another auditw --follow is running for %s; one is enough", s.db.Root)
	}
	home, err := s.db.Home()
	if err != nil {
		return err
	}
	if home.Inode == c.Home.Inode || home.Path != c.Home.Path {
		brief, cancel := context.WithTimeout(context.Background(), probePatience)
		defer cancel()
		return cmp.Or(s.db.CheckOwner(c), archive.CheckNotSetBack(brief, s.db, c))
	}
	if err := disk.WriteFile(s.db.Path(unclaimed), nil); err != nil {
		return err
	}
	s.say.Info("%s was copied back to its place, and carries on its history", s.db.Path())
	// attach claims the named archive, and does not keep the application waiting for it.
	named, _ := archive.Find(c, s.Archive.Location) // it may be a new one
	return writer.Adopt(s.db.Offline(), named.Location)
}

// startFromArchive recovers the archive's history, or starts one if it surely has none.
func (s *service) startFromArchive() error {
	if s.db != nil {
		s.Root = s.db.Root
	}
	keys, err := archive.ReadKeys(s.Identity)
	if err != nil {
		return err
	}
	from, empty, err := s.probe(context.Background(), keys, nil)
	switch {
	case err != nil:
		return fmt.Errorf("%w\nthere is no history here, and without the archive a first start cannot be told from a lost machine\n"+
			"make it reachable; for a first start, create the empty directory or bucket", err)
	case empty && len(keys) > 0 && len(s.Archive.Recipients) == 0:
		return fault.Usagef("--identity alone would start an archive that is not encrypted; add --recipient with its public key")
	case empty:
		return s.startAnew()
	}
	if err := archives.Recover(context.Background(), s.say, cmp.Or(s.Root, "."), "", from); err != nil {
		return err
	}
	s.db, err = store.Open(s.say, cmp.Or(s.Root, "."))
	return err
}

func (s *service) startAnew() error {
	root := cmp.Or(s.Root, ".")
	if err := disk.MkdirAll(root); err != nil {
		return err
	}
	db, err := writer.Locate(s.say, root, "")
	if err == nil {
		err = writer.Init(db, nil)
	}
	if err != nil {
		return err
	}
	s.say.Info("started a new history in %s", db.Root)
	s.db, err = store.Open(s.say, root)
	return err
}

// unreachable is an archive that may be back later.
type unreachable struct{ error }

// probe reports whether the archive is empty. c, which may be nil, fills in its settings.
func (s *service) probe(ctx context.Context, keys archive.Keys, c *control.Control) (r *archive.Reader, empty bool, err error) {
	conf, err := archive.Resolve(c, s.Archive)
	if err != nil {
		return nil, false, err
	}
	if r, err = keys.Open(ctx, s.say, conf); err == nil {
		empty, err = r.Empty()
	}
	if err != nil {
		return nil, false, unreachable{err}
	}
	return r, empty, nil
}

// attach makes the archive one of the database's, as the flags describe it, unless it is already.
func (s *service) attach(ctx context.Context) error {
	c, err := s.db.Control()
	if err != nil {
		return err
	}
	patience := probePatience
	if _, err := os.Lstat(s.db.Path(unclaimed)); err == nil {
		patience = copyPatience
	} else if s.attached(c) {
		return nil
	}
	// Adding a directory would create it, on the wrong disk if its own is not mounted.
	brief, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if _, _, err := s.probe(brief, nil, c); err != nil {
		return err
	}
	err = archives.Add(ctx, s.db.Offline(), s.Archive)
	if err != nil && s.attached(c) && !errors.Is(err, archive.ErrAhead) {
		return unreachable{err} // it is the right archive, and will not take the claim just now
	} else if err != nil {
		return err
	}
	return disk.Remove(s.db.Path(unclaimed))
}

func (s *service) attached(c *control.Control) bool {
	known, missing := archive.Find(c, s.Archive.Location)
	wanted, err := archive.Resolve(c, s.Archive)
	return missing == nil && err == nil && known.Endpoint == wanted.Endpoint && known.InstanceCredentials == wanted.InstanceCredentials &&
		slices.Equal(known.Recipients, archive.KeyLines(strings.Join(wanted.Recipients, "\n")))
}

// attachLater keeps trying for an archive that was away at the start.
func (s *service) attachLater(ctx context.Context) {
	for s.Archive.Location != "" {
		select {
		case <-ctx.Done():
			return
		case <-time.After(attachRetry):
		}
		err := s.attach(ctx)
		if err == nil {
			return
		}
		if _, away := errors.AsType[unreachable](err); !away && ctx.Err() == nil {
			s.say.WarnOnce("%v", err)
		}
	}
}

// bringUp restores the areas that are missing. It refuses to go on while a file is here that may not be the area's latest state.
func (s *service) bringUp() error {
	c, err := s.db.Control()
	if err != nil {
		return err
	}
	s.removeEmpty(c)
	if err := restore.Missing(s.db.Offline()); err != nil {
		return err
	}
	if c, err = s.db.Control(); err != nil {
		return err
	}
	var same, other []string
	for _, a := range c.Areas {
		if a.Status == control.Recovering && s.isAtHead(a) {
			same = append(same, a.Name)
		} else if a.Status == control.Recovering {
			other = append(other, a.Name)
		}
	}
	if len(same) > 0 {
		err = writer.With(s.db.Offline(), func(session *writer.Session) error { return session.SetStatus(control.Up, nil, same...) })
	}
	if err != nil || len(other) == 0 {
		return err
	}
	return fmt.Errorf("the history ends with other contents for %s than are here\n"+
		"to replace a file with the history's, run: dumpr --force --at now --area %s\nto keep it as it is, run: ctlfile up %s",
		say.Some(other), say.Word(other[0]), say.Path(other[0]))
}

// removeEmpty has a database restored whose file has no bytes, as when an image or a start-up script has touched it.
func (s *service) removeEmpty(c *control.Control) {
	for _, a := range c.Areas {
		path, err := s.db.AreaPath(a.Name)
		if err != nil || a.Kind != record.SQLite || a.Size == 0 || a.Status == control.Down {
			continue
		}
		info, err := os.Lstat(path)
		if err == nil && info.Mode().IsRegular() && info.Size() == 0 && len(inuse.By(path)) == 0 && disk.Remove(path) == nil {
			s.say.Warn("%s was an empty file, so it is restored", a.Name)
		}
	}
}

func (s *service) isAtHead(a control.Area) bool {
	path, err := s.db.AreaPath(a.Name)
	if err != nil || capture.HasWAL(path) {
		return false
	}
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	state, err := record.StateOf(f)
	return err == nil && state == a.State
}

// configure stores the patterns first, so that the settings are checked against the files.
func (s *service) configure() error {
	if len(s.Watch) > 0 {
		if err := config.Watch(s.db.Offline(), s.Watch, config.Choice{}); err != nil {
			return err
		}
	}
	c, err := s.db.Control()
	if err != nil {
		return err
	}
	settings := s.Set
	if s.Archive.Location != "" && c.Settings.FullDumpEvery == 0 {
		settings = append([]string{"full-dump-every=1d"}, settings...) // a later one wins
	}
	if len(settings) > 0 {
		if err := config.Set(s.db.Offline(), settings, io.Discard); err != nil {
			return err
		}
	}
	if s.Archive.Location != "" && len(c.Areas)+len(c.Watches) == 0 {
		s.say.Warn("no file is under audit, so nothing is backed up; name them with --watch '*.db'")
	}
	return nil
}

// warnIfUnmatched tells of patterns that have matched nothing, when the application has had time to make its files.
func (s *service) warnIfUnmatched() {
	if c, err := s.db.Control(); err == nil && len(c.Watches) > 0 && len(c.AllNames()) == 0 {
		s.say.WarnOnce("nothing is backed up in %s: %s", s.db.Root, discover.NoAreasAdvice(c))
	}
}

// ensureDump writes the first dump. Its failure is no reason to keep the application down.
func (s *service) ensureDump() {
	c, err := s.db.Control()
	dumps, _ := s.db.Dumps() // writing one reports a directory that cannot be used
	if err == nil && len(dumps) == 0 && len(c.Areas) > 0 {
		err = backup.Run(s.db.Offline(), backup.Options{Kind: dump.Full})
	}
	if err != nil {
		s.say.Warn("the first dump was not written: %v", err)
	}
}
