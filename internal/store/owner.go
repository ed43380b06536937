package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"afterlook/formats/control"
	"afterlook/internal/base/say"
)

// OwnerFile holds the owner's word in a store that is outside the control directory.
func (db *DB) OwnerFile() string { return filepath.Join(db.Store, "owner") }

// Home says where the control directory is now.
func (db *DB) Home() (control.Home, error) {
	info, err := os.Stat(db.Path())
	if err != nil {
		return control.Home{}, err
	}
	host, _ := os.Hostname() // only for messages
	return control.Home{Host: host, Path: db.Root, Inode: info.Sys().(*syscall.Stat_t).Ino}, nil
}

// CheckOwner refuses a control directory that must not write to the store or
// the archives that it names: a copy, or one that another has taken over from.
func (db *DB) CheckOwner(c *control.Control) error {
	home, err := db.Home()
	if err != nil {
		return err
	}
	own := fmt.Sprintf("to make it a database of its own, run: rm -r %s && ctlfile init FILE...", say.Word(db.Path()))
	if home.Inode != c.Home.Inode && (c.Store != "" || len(c.Archives) > 0) {
		return fmt.Errorf("%s is a copy of the control directory in %s on %s, and may not write to the original's store or archives\n%s\n"+
			"if it was moved, and the original is gone, run: ctlfile adopt", db.Path(), c.Home.Path, c.Home.Host, own)
	}
	if c.Store == "" {
		return nil
	}
	owner, err := os.ReadFile(db.OwnerFile())
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("the store %s is not there; mount it, or, if only its owner file is lost, run ctlfile adopt", db.Store)
	case err == nil && string(owner) != c.Owner:
		return fmt.Errorf("another control directory has taken over the store %s\n%s", db.Store, own)
	}
	return err
}
