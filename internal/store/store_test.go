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

func TestAPathMeansOneAreaFromEveryDirectory(t *testing.T) {
	db := newDB(t)
	check(t, os.Symlink("sub", filepath.Join(db.Root, "alias")), os.Symlink("../disk", filepath.Join(db.Root, "moved")),
		os.Mkdir(filepath.Join(db.Root, "../disk"), 0o700))
	names := []string{"p.csv", "sub/p.csv", "only.csv", "-dash", "moved/m.db"}
	for _, c := range []struct {
		dir, typed, want string
		warns            bool
	}{
		{"sub", "./p.csv", "sub/p.csv", false},
		{"sub", "../p.csv", "p.csv", false},
		{"sub", "p.csv", "p.csv", true},
		{"sub", "only.csv", "only.csv", false},
		{"sub", "./only.csv", "", false},
		{"sub", "./-dash", "-dash", false},
		{"alias", "./p.csv", "sub/p.csv", false},
		{".", "sub//p.csv", "sub/p.csv", false},
		{".", "./moved/m.db", "moved/m.db", false},
		{"..", "disk/m.db", "moved/m.db", false},
		{"..", "./p.csv", "p.csv", false},
		{"..", filepath.Join(db.Root, "alias/p.csv"), "sub/p.csv", false},
		{"..", "/p.csv", "", false},
	} {
		t.Chdir(filepath.Join(db.Root, c.dir))
		var said strings.Builder
		got, err := PickArea(say.To(&said), db.Root, c.typed, names)
		if got != c.want || (err != nil) != (c.want == "") || (said.Len() > 0) != c.warns {
			t.Errorf("%s from %s: got %q, %v, saying %q; want %q", c.typed, c.dir, got, err, &said, c.want)
		}
	}
}

func TestAStreamsAreaIsNamedByTheNearestDatabase(t *testing.T) {
	db := newDB(t)
	for _, c := range [][3]string{
		{"sub", "./shop.db", "sub/shop.db"},
		{"sub", "shop.db", "sub/shop.db"},
		{"sub", "./unknown.db", "sub/unknown.db"},
		{"sub", "unknown.db", "unknown.db"},
		{"..", filepath.Join(db.Root, "sub/shop.db"), "sub/shop.db"},
		{"..", "./a//b.db", "a/b.db"},
		{"..", "/no/root/above.db", ""},
	} {
		t.Chdir(filepath.Join(db.Root, c[0]))
		if got, err := StreamArea(say.Discard(), c[1]); got != c[2] || (err != nil) != (got == "") {
			t.Errorf("%s from %s: got %q, %v; want %q", c[1], c[0], got, err, c[2])
		}
	}
}

func TestTheRootMayBeTheFileSystems(t *testing.T) {
	file := filepath.Join(newDB(t).Root, "sub/shop.db")
	db := &DB{Root: "/", Store: "/" + control.Dir}
	name, err := db.NameOf(file)
	if path, pathErr := db.AreaPath(name); err != nil || pathErr != nil || name != file[1:] || path != file {
		t.Errorf("got %q, %v, at %q, %v", name, err, path, pathErr)
	}
}

func TestEachAreaHasAShadowOfItsOwn(t *testing.T) {
	db, long := newDB(t), strings.Repeat("é/", 200)
	check(t, os.Mkdir(db.Path("shadow"), 0o700))
	for _, name := range []string{"a", "a/b", "a%2Fb", long + "1", long + "2"} {
		check(t, os.Mkdir(db.ShadowPath(name), 0o700))
	}
}
