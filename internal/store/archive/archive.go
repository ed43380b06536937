// Package archive copies the trail and dumps to directories and buckets, and reads them back.
//
// What an archive holds is always learnt from its listing. The local state
// files only serve status and prune, and save reading an object that is known.
// docs/formats/archive.md specifies the layout.
package archive

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"path"
	"strings"

	"afterlook/formats/control"
	"afterlook/internal/store/archive/backend"
)

// The folders of an archive.
const (
	trailFolder = "trail"
	dumpFolder  = "dumps"
	metaFolder  = "meta"
)

// sealedSuffix ends the name of every encrypted object.
const sealedSuffix = ".age"

// place is an archive, connected.
type place struct {
	control.Archive
	objects backend.Backend
}

func connect(conf control.Archive) (*place, error) {
	objects, err := backend.New(conf)
	return &place{conf, objects}, err
}

// path spells an object for a message.
func (p *place) path(name string) string { return p.Location + "/" + name }

// digest is a short name for something that is too long or too private for an object's name.
func digest(data string) string {
	sum := sha256.Sum256([]byte(data))
	return hex.EncodeToString(sum[:8])
}

// key tells an archive from the database's others.
func key(conf control.Archive) string { return digest(conf.Location + " " + conf.Endpoint) }

// about says which archive an error concerns.
func about(conf control.Archive, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("archive %s: %w", conf.Location, err)
}

// Find returns the database's archive that the user means, however its location is spelt.
func Find(c *control.Control, typed string) (control.Archive, error) {
	location, err := backend.NormalizeLocation(typed)
	if err != nil {
		return control.Archive{}, err
	}
	var known []string
	for _, conf := range c.Archives {
		if conf.Location == location || SameDirectory(conf.Location, location) {
			return conf, nil
		}
		known = append(known, conf.Location)
	}
	if len(known) == 0 {
		return control.Archive{}, fmt.Errorf("there is no archive %s, nor any other; add one with ctlfile archive add LOCATION", location)
	}
	return control.Archive{}, fmt.Errorf("there is no archive %s; the archives are: %s", location, strings.Join(known, ", "))
}

// SameDirectory reports whether two locations are one directory that exists.
func SameDirectory(a, b string) bool {
	if !path.IsAbs(a) || !path.IsAbs(b) {
		return false
	}
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}

// Resolve completes a location that the user typed with the settings that
// the database has for it, if there is a database (c may be nil) and it has any.
func Resolve(c *control.Control, typed control.Archive) (control.Archive, error) {
	if c != nil {
		if known, err := Find(c, typed.Location); err == nil {
			typed.Location = known.Location
			typed.InstanceCredentials = typed.InstanceCredentials || known.InstanceCredentials
			if len(typed.Recipients) == 0 {
				typed.Recipients = known.Recipients
			}
			if typed.Endpoint == "" && backend.IsBucket(known.Location) {
				typed.Endpoint = known.Endpoint
				return typed, nil
			}
		}
	}
	return backend.Normalize(typed)
}
