package conn

import (
	"crypto/rand"
	"errors"
	"os"
	"strings"
	"sync"

	"github.com/ncruces/go-sqlite3"
	"github.com/ncruces/go-sqlite3/vfs"

	"afterlook/internal/base/overlay"
)

const trialVFSName = "afterlook-trial"

func init() { vfs.Register(trialVFSName, trialVFS{}) }

// trials holds each database for the moment between OpenTrial and SQLite's opening of it, by a made-up name.
var trials sync.Map

// OpenTrial is Open for changes that are only tried. The file at path, which must hold a whole database and
// keep still, is never locked or written: changes go to scratch space, and are gone when the connection closes.
func OpenTrial(path string) (*sqlite3.Conn, error) {
	base, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	f := &trialFile{base: base}
	info, err := base.Stat()
	if err == nil {
		f.Image = overlay.New(base, info.Size(), "")
		if IsDatabase(base) {
			const versionsAt = 18
			_, err = f.WriteAt([]byte{1, 1}, versionsAt) // a rollback journal needs no shared memory
		}
	}
	if err != nil {
		return nil, errors.Join(err, base.Close())
	}
	name := rand.Text()
	trials.Store(name, f)
	defer trials.Delete(name)
	return extend(sqlite3.OpenFlags("file:"+name+"?vfs="+trialVFSName, sqlite3.OPEN_READWRITE|sqlite3.OPEN_URI))
}

type trialVFS struct{}

func (trialVFS) Open(name string, flags vfs.OpenFlag) (vfs.File, vfs.OpenFlag, error) {
	if f, found := trials.Load(name); found {
		return f.(*trialFile), flags &^ vfs.OPEN_MAIN_DB, nil // which keeps the driver from checking page checksums
	}
	if flags&vfs.OPEN_MAIN_JOURNAL != 0 {
		return &trialFile{Image: overlay.New(strings.NewReader(""), 0, "")}, flags, nil
	}
	return vfs.Find("").Open("", flags|vfs.OPEN_DELETEONCLOSE)
}

func (trialVFS) Delete(string, bool) error                   { return nil }
func (trialVFS) Access(string, vfs.AccessFlag) (bool, error) { return false, nil }
func (trialVFS) FullPathname(name string) (string, error)    { return name, nil }

// trialFile is a file that only one connection sees, and that need not last.
type trialFile struct {
	*overlay.Image
	base *os.File // nil for a journal
}

func (f *trialFile) Close() error {
	f.Reset(0)
	if f.base == nil {
		return nil
	}
	return f.base.Close()
}

func (f *trialFile) Size() (int64, error)           { return f.Image.Size(), nil }
func (*trialFile) Sync(vfs.SyncFlag) error          { return nil }
func (*trialFile) Lock(vfs.LockLevel) error         { return nil }
func (*trialFile) Unlock(vfs.LockLevel) error       { return nil }
func (*trialFile) CheckReservedLock() (bool, error) { return false, nil }
func (*trialFile) SectorSize() int                  { return 0 }
func (*trialFile) DeviceCharacteristics() vfs.DeviceCharacteristic {
	return vfs.IOCAP_POWERSAFE_OVERWRITE
}
