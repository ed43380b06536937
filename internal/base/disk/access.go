package disk

import (
	"io/fs"
	"os"
	"syscall"

	"afterlook/formats/control"
)

// AccessOf returns a file's owner and mode.
func AccessOf(info fs.FileInfo) control.Access {
	access := control.Access{Mode: info.Mode().Perm()}
	if st, ok := info.Sys().(*syscall.Stat_t); ok {
		access.UID, access.GID = int(st.Uid), int(st.Gid)
	}
	return access
}

// SetAccess gives a file an owner and mode. Where we may not give it away, it keeps the group if it can, and reports the rest.
func SetAccess(f *os.File, access control.Access) error {
	if err := f.Chmod(access.Mode.Perm()); err != nil {
		return err
	}
	err := f.Chown(access.UID, access.GID)
	if err != nil {
		_ = f.Chown(-1, access.GID)
	}
	return err
}
