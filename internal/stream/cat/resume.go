package cat

import (
	"fmt"
	"os"

	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store/position"
)

// resume returns the serial after which the copy named by --for needs the trail.
func (r Request) resume(t *trail.Trail, start trail.Header) (uint64, error) {
	pos, err := readPosition(r.For)
	if err != nil {
		return 0, err
	}
	switch since := pos.Since(); {
	case pos.Database != t.Database:
		return 0, fault.Damagedf("the copy is of database %s, but this trail is of %s; name the right one with -C or --from", pos.Database, t.Database)
	case since < start.PrevSerial:
		return 0, fault.Damagedf("the copy is at serial %d, but the trail up to serial %d was pruned; read an archive with --from, or make the copy again with dumpr --force",
			since, start.PrevSerial)
	case since > t.Head.Serial && !r.Follow:
		return 0, fault.Damagedf("the copy is at serial %d, but this trail ends at serial %d; if it is an archive, wait for it to catch up", since, t.Head.Serial)
	default:
		return since, nil
	}
}

func readPosition(name string) (*position.File, error) {
	in := os.Stdin
	if name != "-" {
		if info, err := os.Stat(name); err != nil || info.IsDir() {
			return position.Load(name)
		}
		var err error
		if in, err = os.Open(name); err != nil {
			return nil, err
		}
		defer in.Close()
	}
	pos, err := position.Decode(in)
	if err != nil {
		return nil, fmt.Errorf("--for %s is not a copy's %s file: %w", say.Word(name), position.Name, err)
	}
	return pos, nil
}
