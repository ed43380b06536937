// Readtrail prints who changed which rows, straight from the trail of the
// database at ROOT. It takes no lock, and is safe beside a follower.
//
//	go run ./formats/examples/readtrail ROOT
package main

import (
	"cmp"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: readtrail ROOT")
	}
	if err := printRows(filepath.Join(os.Args[1], control.Dir)); err != nil {
		log.Fatal("readtrail: ", err)
	}
}

// open takes both ends of the trail from the control file, so that reading
// stops at what is durable, and a missing segment is an error.
func open(dir string) (*trail.Trail, error) {
	f, err := os.Open(filepath.Join(dir, "control"))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	c, err := control.Decode(f)
	if err != nil {
		return nil, err
	}
	segments, err := trail.ListDir(filepath.Join(cmp.Or(c.Store, dir), "trail"))
	return &trail.Trail{Segments: segments, Database: c.Database, First: c.FirstBlock, Head: &c.Head}, err
}

func printRows(dir string) error {
	t, err := open(dir)
	if err != nil {
		return err
	}
	first, err := t.Start() // what came before it was pruned
	if err != nil {
		return err
	}
	var rec record.Record
	return t.Read(first.PrevSerial, t.Head.Serial, func(raw record.Raw) error {
		if raw.Type() != record.TypeRow {
			return nil
		}
		if err := raw.Decode(&rec); err != nil {
			return err
		}
		line := fmt.Appendf(nil, "%d %q %s %q", rec.Serial, rec.User, rec.Op, cmp.Or(rec.Table, rec.Area))
		for _, column := range rec.Key {
			line = column.Value.AppendJSON(append(line, ' '))
		}
		if rec.Op == record.Update {
			line = fmt.Appendf(line, " %q", rec.Changed())
		}
		_, err := fmt.Printf("%s\n", line)
		return err
	})
}
