package archive

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"filippo.io/age"

	"afterlook/formats/control"
	"afterlook/formats/dump"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/archive/s3test"
	"afterlook/internal/store/catalogue"
)

// site is a database with one archive, whose trail the test writes itself.
type site struct {
	*testing.T
	db       *store.DB
	c        *control.Control
	conf     control.Archive
	identity string
	segment  string
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want an error that says %q", err, words)
	}
}

// onBoth runs a test on a plain directory and on an encrypted bucket.
func onBoth(t *testing.T, test func(s *site)) {
	t.Run("directory", func(t *testing.T) { test(newSite(t, t.TempDir(), false)) })
	t.Run("encrypted bucket", func(t *testing.T) {
		s3test.Start(t)
		test(newSite(t, "s3://backups/shop", true))
	})
}

func newSite(t *testing.T, location string, encrypted bool) *site {
	conf, err := Resolve(nil, control.Archive{Location: location})
	check(t, err)
	s := &site{T: t, conf: conf}
	if encrypted {
		key, err := age.GenerateX25519Identity()
		check(t, err)
		s.identity, s.conf.Recipients = filepath.Join(t.TempDir(), "key"), []string{key.Recipient().String()}
		check(t, os.WriteFile(s.identity, []byte(key.String()), 0o600))
	}
	s.c = &control.Control{Database: trail.ID{1}, Owner: "first", FirstBlock: 1, Archives: []control.Archive{s.conf}, Settings: control.DefaultSettings()}
	s.c.Settings.ShipInterval = time.Millisecond
	s.settle(t.TempDir())
	s.rotate()
	check(t, ClaimOne(t.Context(), s.db, s.c, s.conf))
	return s
}

func (s *site) settle(root string) {
	s.db = &store.DB{Root: root, Store: filepath.Join(root, control.Dir), Say: say.Discard()}
	check(s.T, disk.MkdirAll(s.db.TrailDir()))
	check(s.T, disk.MkdirAll(s.db.DumpDir()))
	var err error
	s.c.Home, err = s.db.Home()
	check(s.T, err)
	s.save()
}

// clone is what a snapshot of the whole machine gives: a twin that nothing local tells from the original.
func (s *site) clone() *site {
	twin, root := *s, s.TempDir()
	check(s.T, os.CopyFS(root, os.DirFS(s.db.Root)))
	twin.c = clone(s.c)
	twin.settle(root)
	return &twin
}

func (s *site) save() {
	data, err := s.c.Encode()
	check(s.T, err)
	check(s.T, os.WriteFile(s.db.Path("next"), data, 0o600))
	check(s.T, os.Rename(s.db.Path("next"), s.db.Path("control")))
}

func (s *site) log(records ...*record.Record) {
	f, err := os.OpenFile(filepath.Join(s.db.TrailDir(), s.segment), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	check(s.T, err)
	defer f.Close()
	w := trail.NewWriter(f, s.c.Database, s.c.Head)
	for _, rec := range records {
		check(s.T, w.Write(rec))
	}
	check(s.T, w.Flush())
	s.c.Head = w.Position()
	s.save()
}

func (s *site) rotate() {
	s.segment = trail.SegmentName(s.c.Head.Block+1, 0)
	state, err := s.c.StateRecord()
	check(s.T, err)
	state.Serial = s.c.Head.Serial
	s.log(state)
}

func (s *site) commit(user string) {
	serial, at := s.c.Head.Serial+1, time.Unix(1e9, 0)
	s.log(&record.Record{Type: record.TypeBegin, Serial: serial, Time: at, Label: record.Label{User: user}},
		&record.Record{Type: record.TypeCommit, Serial: serial})
}

// dump puts a dump in the catalogue, and returns its name.
func (s *site) dump() string {
	h := &dump.Header{Database: s.c.Database, Kind: dump.Full, Serial: s.c.Head.Serial, Created: time.Now()}
	h.Areas = []dump.Area{{Spec: control.Spec{Name: "empty", Kind: record.File}}}
	_, _ = rand.Read(h.ID[:])
	var out bytes.Buffer
	w, err := dump.NewWriter(&out, h)
	check(s.T, err)
	check(s.T, w.Close())
	check(s.T, disk.WriteFile(filepath.Join(s.db.DumpDir(), catalogue.FileName(h)), out.Bytes()))
	return catalogue.FileName(h)
}

func (s *site) tryShip() error { return Ship(s.Context(), s.db) }

// ship makes commits, and ships each.
func (s *site) ship(commits int) {
	s.Helper()
	for range commits {
		s.commit("alice")
		check(s.T, s.tryShip())
	}
}

func (s *site) reader() *Reader {
	r, err := Open(s.Context(), say.Discard(), s.conf, s.identity)
	check(s.T, err)
	return r
}

func (s *site) pieces() []piece {
	pieces, err := s.reader().listPieces(s.Context())
	check(s.T, err)
	return pieces
}

func (s *site) remove(name string) { check(s.T, s.reader().objects.Remove(context.Background(), name)) }

func (s *site) lag() Lag { return Lags(s.db, s.c)[0] }

func blocksOf(t *trail.Trail) ([]byte, error) {
	var all []byte
	err := t.Segment(0).Each(func(c *trail.Cursor, _ *trail.Header) error {
		block, err := c.Bytes()
		all = append(all, block...)
		return err
	})
	return all, err
}

// contents returns everything that a source holds.
func contents(src store.Source) ([]byte, error) {
	t, err := src.Trail()
	if err != nil {
		return nil, err
	}
	all, err := blocksOf(t)
	if err != nil {
		return nil, err
	}
	dumps, err := src.Dumps()
	for _, f := range dumps {
		in, err := f.Open()
		if err != nil {
			return nil, err
		}
		data, err := io.ReadAll(in)
		_ = in.Close()
		if err != nil {
			return nil, err
		}
		all = fmt.Appendf(all, "%s %s", f.Name, data)
	}
	return all, err
}

// wantWhole checks that the archive is a copy of the store, and is known to be.
func (s *site) wantWhole() {
	s.Helper()
	want, err := contents(s.db)
	check(s.T, err)
	if got, err := contents(s.reader()); err != nil || !bytes.Equal(got, want) {
		s.Fatalf("the archive gives %d bytes, %v; want the store's %d", len(got), err, len(want))
	}
	if lag := s.lag(); lag.Behind() || lag.Error != "" {
		s.Fatalf("lag: %+v", lag)
	}
}

func (s *site) await(what string, done func() bool) {
	s.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatalf("gave up waiting for %s", what)
		}
	}
}
