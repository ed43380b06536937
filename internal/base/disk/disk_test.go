package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func hook(t *testing.T, f func(Op) error) {
	Hook = f
	t.Cleanup(func() { Hook = nil })
}

// wantOnly checks that a file has these contents, and is alone in its directory.
func wantOnly(t *testing.T, path, contents string) {
	t.Helper()
	entries, _ := os.ReadDir(filepath.Dir(path))
	if got, err := os.ReadFile(path); err != nil || string(got) != contents || len(entries) != 1 {
		t.Errorf("got %q among %v, %v; want %q", got, entries, err, contents)
	}
}

func TestNewFilesAreDurableAndPrivate(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a", "b", "file")
	var verbs []Verb
	hook(t, func(op Op) error { verbs = append(verbs, op.Verb); return nil })
	check(t, errors.Join(MkdirAll(filepath.Dir(path)), WriteFile(path, []byte("new"))))
	if want := []Verb{OpMkdir, OpSyncDir, OpMkdir, OpSyncDir, OpCreate, OpWrite, OpSync, OpRename, OpSyncDir}; !slices.Equal(verbs, want) {
		t.Errorf("got %v, want %v", verbs, want)
	}
	for _, name := range []string{path, filepath.Dir(path)} {
		if info, err := os.Stat(name); err != nil || info.Mode()&0o077 != 0 {
			t.Errorf("%s is open to others: %v", name, err)
		}
	}
}

func TestAFailedWriteLeavesAWholeFile(t *testing.T) {
	for verb, want := range map[Verb]string{OpCreate: "old", OpWrite: "old", OpSync: "old", OpRename: "old", OpSyncDir: "new"} {
		path := filepath.Join(t.TempDir(), "file")
		check(t, os.WriteFile(path, []byte("old"), 0o600))
		hook(t, func(op Op) error { return map[Verb]error{verb: syscall.ENOSPC}[op.Verb] })
		if err := WriteFile(path, []byte("new")); !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("a failed %s gives %v", verb, err)
		}
		wantOnly(t, path, want)
	}
}

func TestCommitNewNeverReplaces(t *testing.T) {
	for _, linkError := range []error{nil, syscall.EPERM} {
		hook(t, func(op Op) error { return map[Verb]error{OpLink: linkError}[op.Verb] })
		path := filepath.Join(t.TempDir(), "file")
		for i, want := range []error{nil, fs.ErrExist} {
			f, err := Stage(path)
			check(t, err)
			_, err = f.Write([]byte{'0' + byte(i)})
			check(t, err)
			if err := f.CommitNew(); !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
			f.Discard()
		}
		wantOnly(t, path, "0")
	}
}

func TestSweepSparesLiveWriters(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	var staged [2]*Staged
	for i := range staged {
		f, err := Stage(path)
		check(t, err)
		_, err = f.Write([]byte("data"))
		check(t, err)
		staged[i] = f
	}
	check(t, staged[0].Close()) // as its death would
	Sweep(filepath.Dir(path))
	check(t, staged[1].Commit())
	Sweep(filepath.Dir(path))
	wantOnly(t, path, "data")
}

func TestLocks(t *testing.T) {
	path := filepath.Join(t.TempDir(), "lock")
	for _, first := range []LockMode{Shared, Exclusive} {
		held, err := TakeLock(path, first, 0)
		check(t, err)
		for _, second := range []LockMode{Shared, Exclusive} {
			lock, err := TakeLock(path, second, 0)
			lock.Release()
			if errors.Is(err, ErrLocked) != (first == Exclusive || second == Exclusive) {
				t.Errorf("mode %d after %d: %v", second, first, err)
			}
		}
		if Held(path) != (first == Exclusive) {
			t.Errorf("Held is wrong under mode %d", first)
		}
		held.Release()
		held.Release()
		if Held(path) {
			t.Error("it is held after Release")
		}
	}
}
