package archives

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"afterlook/formats/control"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/point"
)

// Recover makes root the home of the history that from holds, with its store in storeDir if that is not "".
// The new control directory owns the archives, so the old one is refused from then on.
// It restores no area; [Advise] says how to.
func Recover(ctx context.Context, report *say.Reporter, root, storeDir string, from *archive.Reader) error {
	dumps, err := from.Dumps() // first, as a machine that is still shipping sends them last
	if err != nil {
		return err
	}
	t, c, err := from.View()
	if err != nil {
		return err
	}
	if err := checkNoneLater(dumps, c); err != nil {
		return err
	}
	isStore := t.Segments[0].Last == 0
	_, notElsewhere := os.Stat((&store.DB{Store: from.Location}).OwnerFile())
	inPlace := isStore && notElsewhere == nil && (storeDir == "" || archive.SameDirectory(absolute(storeDir), from.Location))
	if inPlace {
		storeDir = from.Location
	}
	db, err := locate(report, root, storeDir)
	if err != nil {
		return err
	}
	r := &recoverer{ctx: ctx, db: db, from: from, control: c, owner: rand.Text()}
	if inPlace {
		err = r.checkIdle()
	} else {
		var stage *stage
		if stage, err = newStage(db, from.Location); err != nil {
			return err
		}
		defer stage.remove()
		err = r.download(stage, isStore)
	}
	if err != nil {
		return err
	}
	return r.revive(storeDir)
}

// checkNoneLater refuses to go on from a trail that has lost its end while a dump from there
// remains. The new history would give that dump's serial to another state.
func checkNoneLater(dumps []store.File, c *control.Control) error {
	for _, f := range slices.Backward(dumps) {
		if h := catalogue.Load(f).Header; h != nil && h.Database == c.Database && h.Serial > c.Head.Serial {
			return fault.Damagedf("the trail ends at serial %d, but %s is from serial %d, so the end of the trail is lost\n"+
				"use another archive; or restore that dump with dumpr --from and start anew with ctlfile init; "+
				"or, to go on from serial %[1]d, move every later dump out of dumps/", c.Head.Serial, f.Path, h.Serial)
		}
	}
	return nil
}

func absolute(path string) string {
	path, _ = filepath.Abs(path) // a failure gives "", which is the same as no directory
	return path
}

func locate(report *say.Reporter, root, storeDir string) (*store.DB, error) {
	root = absolute(root)
	here := &store.DB{Root: root, Say: report}
	if _, err := os.Lstat(here.Path("control")); err == nil {
		return nil, occupied(root)
	}
	// A link to this very store is what an interrupted recovery leaves.
	if linked, err := os.ReadFile(here.StoreLink()); err == nil && (storeDir == "" || !archive.SameDirectory(string(linked), absolute(storeDir))) {
		return nil, occupied(root)
	}
	if err := disk.MkdirAll(root); err != nil {
		return nil, err
	}
	return writer.Locate(report, root, storeDir)
}

func occupied(root string) error {
	return fmt.Errorf("%s is a database already; mend its trail and dumps with ctlfile heal, or move %s away and recover again",
		root, filepath.Join(root, control.Dir))
}

type recoverer struct {
	ctx     context.Context
	db      *store.DB
	from    *archive.Reader
	control *control.Control
	owner   string
	self    *control.Archive // nil if from is a store
}

// checkIdle refuses a store whose own database is still at work, which would go on appending to it.
func (r *recoverer) checkIdle() error {
	old := &store.DB{Root: r.control.Home.Path, Say: r.db.Say}
	if disk.Held(old.Path(store.WriterLock)) {
		return fault.Busyf("the database at %s is still writing to the store %s; stop its auditw first", old.Root, r.db.Store)
	}
	return nil
}

// download copies everything before it takes the archive over, so that a
// recovery which fails locks nobody out, and then copies what came meanwhile.
func (r *recoverer) download(s *stage, isStore bool) (err error) {
	if r.control, err = s.fetch(r.from); err != nil {
		return err
	}
	if !isStore {
		self, _, err := r.from.Identify(r.control)
		if err != nil {
			return err
		}
		r.control.Owner, r.self = r.owner, &self
		if err := r.from.Seize(r.control, self); err != nil {
			return fmt.Errorf("%w\nrecovery must write to the archive; to get only the files, use dumpr --from ARCHIVE --at now --to DIR", err)
		}
		if r.control, err = s.fetch(r.from); err != nil {
			return err
		}
		if _, r.control.Archives, err = r.from.Identify(r.control); err != nil {
			return err
		}
	}
	return s.install()
}

func (r *recoverer) revive(storeDir string) error {
	c := r.control
	c.Owner = r.owner
	c.Archives = r.claimOthers()
	if r.self != nil {
		c.Archives = append([]control.Archive{*r.self}, c.Archives...)
	}
	db, err := writer.Revive(r.db.Say, r.db.Root, storeDir, c)
	if err != nil {
		return err
	}
	end := point.At{Serial: c.Head.Serial}
	if t, err := db.TrailAt(c); err == nil {
		end.Time = point.TimeOf(t, end.Serial) // the head's own time may be that of a later mark
	}
	r.db.Say.Info("recovered the history in %s up to %v", r.from.Location, end)
	return writer.With(db, func(s *writer.Session) error {
		return s.LogEvent("recover", fmt.Sprintf("from %s, up to serial %d", r.from.Location, end.Serial))
	})
}

// claimOthers takes over the database's other archives. One that cannot be is left out, or every later command would fail on it.
func (r *recoverer) claimOthers() (kept []control.Archive) {
	for _, conf := range r.control.Archives {
		switch err := archive.ClaimOne(r.ctx, r.db, r.control, conf); {
		case err == nil:
			kept = append(kept, conf)
		case errors.Is(err, archive.ErrAhead):
			r.db.Say.Warn("archive %s has history that %s lacks, so it is left as it is, and nothing more is shipped to it\n"+
				"to have that history, move %s away now and run ctlfile recover --from %s",
				conf.Location, r.from.Location, r.db.Path(), say.Word(conf.Location))
		default:
			r.db.Say.Warn("%v\nnothing more is shipped to it; to take it up again, run %s", err, addCommand(conf))
		}
	}
	return kept
}

func addCommand(conf control.Archive) string {
	words := []string{"ctlfile archive add", say.Word(conf.Location)}
	for _, key := range conf.Recipients {
		words = append(words, "--recipient", say.Word(key))
	}
	if conf.Endpoint != "" {
		words = append(words, "--endpoint", say.Word(conf.Endpoint))
	}
	if conf.InstanceCredentials {
		words = append(words, "--instance-credentials")
	}
	return strings.Join(words, " ")
}

// Advise says how to bring back the areas of a root that was just recovered.
func Advise(report *say.Reporter, root string) error {
	db, err := store.Open(report, absolute(root))
	if err != nil {
		return err
	}
	c, err := db.Control()
	if err != nil {
		return err
	}
	var missing, present []string
	for _, a := range c.Areas {
		if _, err := os.Lstat(filepath.Join(db.Root, filepath.FromSlash(a.Name))); err != nil {
			missing = append(missing, a.Name)
		} else if a.Status == control.Recovering {
			present = append(present, say.Path(a.Name))
		}
	}
	if len(missing) > 0 {
		report.Info("to restore %s, run: dumpr --at now", say.Count(len(missing), "missing area"))
	}
	if len(present) > 0 {
		report.Warn("these files are here already, and are not captured until you accept them as they are: ctlfile up %s", strings.Join(present, " "))
	}
	return nil
}
