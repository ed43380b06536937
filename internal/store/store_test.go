package store

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/say"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// newDB lays out a database with the area sub/shop.db, and its store in another directory.
func newDB(t *testing.T) *DB {
	dir, err := Resolve(t.TempDir())
	db := &DB{Root: filepath.Join(dir, "root"), Store: filepath.Join(dir, "root", "store"), Say: say.Discard()}
	check(t, err, os.MkdirAll(db.Path(), 0o700), os.MkdirAll(db.TrailDir(), 0o700), os.Mkdir(filepath.Join(db.Root, "sub"), 0o700))
	c := &control.Control{Database: trail.ID{1}, Store: db.Store, Areas: []control.Area{{Spec: control.Spec{Name: "sub/shop.db"}}}}
	var segment bytes.Buffer
	w := trail.NewWriter(&segment, c.Database, trail.Position{})
	state, err := c.StateRecord()
	check(t, err, w.Write(state))
	c.Head = w.Position()
	file, err := c.Encode()
	check(t, err, os.WriteFile(db.Path("control"), file, 0o600), os.WriteFile(db.StoreLink(), []byte(db.Store), 0o600),
		os.WriteFile(filepath.Join(db.TrailDir(), trail.SegmentName(1, 0)), segment.Bytes(), 0o600))
	return db
}

func TestOpenSearchesUpwardOnlyWithoutARoot(t *testing.T) {
	want := newDB(t)
	t.Chdir(filepath.Join(want.Root, "sub"))
	for _, root := range []string{"", "..", want.Root} {
		if got, err := Open(say.Discard(), root); err != nil || got.Root != want.Root || got.Store != want.Store {
			t.Errorf("%q: got %v, %v", root, got, err)
		}
	}
	for _, root := range []string{".", "missing"} {
		if _, err := Open(say.Discard(), root); !errors.Is(err, ErrNoDatabase) {
			t.Errorf("%q: got %v", root, err)
		}
	}
}

func TestALostControlFileComesFromTheTrail(t *testing.T) {
	made := newDB(t)
	for _, lose := range []func(string) error{func(path string) error { return os.Truncate(path, 90) }, os.Remove} {
		check(t, lose(made.Path("control")))
		db, err := Open(say.Discard(), made.Root)
		check(t, err)
		if c, err := db.Control(); err != nil || c.Head.Block != 1 || c.Area("sub/shop.db") == nil {
			t.Errorf("got %+v, %v", c, err)
		}
	}
	check(t, os.Truncate(filepath.Join(made.TrailDir(), trail.SegmentName(1, 0)), trail.HeaderSize+5))
	if c, err := made.Control(); !errors.Is(err, record.ErrDamaged) || !strings.Contains(err.Error(), "ctlfile recover") {
		t.Errorf("with the copy torn too: got %+v, %v", c, err)
	}
}

func TestAnAreaStaysInsideTheRoot(t *testing.T) {
	db := newDB(t)
	for link, target := range map[string]string{"out": "..", "own": control.Dir, "nowhere": "../missing", "in": "sub"} {
		check(t, os.Symlink(target, filepath.Join(db.Root, link)))
	}
	for _, name := range []string{"../x", "out/x", "out/new/x", "own/control", "nowhere", "nowhere/x", "store/trail/x", "store/dumps/x"} {
		if path, err := db.AreaPath(name); !errors.Is(err, record.ErrDamaged) {
			t.Errorf("%s: got %q, %v", name, path, err)
		}
	}
	if path, err := db.AreaPath("in/new/x"); err != nil || path != filepath.Join(db.Root, "sub/new/x") {
		t.Errorf("got %q, %v", path, err)
	}
}

func TestAnAreaIsFoundAsTheUserTypesIt(t *testing.T) {
	db := newDB(t)
	c, err := db.Control()
	check(t, err)
	for dir, spellings := range map[string][]string{
		"sub": {"shop.db", "./shop.db", "sub/shop.db", "../sub/shop.db", filepath.Join(db.Root, "sub/shop.db")},
		"..":  {"./sub/shop.db", "root/sub/shop.db"},
	} {
		t.Chdir(filepath.Join(db.Root, dir))
		for _, typed := range spellings {
			if _, err := db.FindArea(c, typed); err != nil {
				t.Errorf("from %s: %v", dir, err)
			}
		}
	}
	if _, err := db.FindArea(c, "other.db"); err == nil || !strings.Contains(err.Error(), "sub/shop.db") {
		t.Errorf("got %v", err)
	}
}

func TestEachAreaHasAShadowOfItsOwn(t *testing.T) {
	db, long := newDB(t), strings.Repeat("é/", 200)
	check(t, os.Mkdir(db.Path("shadow"), 0o700))
	for _, name := range []string{"a", "a/b", "a%2Fb", long + "1", long + "2"} {
		check(t, os.Mkdir(db.ShadowPath(name), 0o700))
	}
}
