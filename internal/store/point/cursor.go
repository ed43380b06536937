package point

import (
	"encoding/hex"
	"regexp"
	"strconv"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
)

// A cursor is a serial, and the start of the hash of the block that holds its
// commit. That hash covers all that came before, so a history that was recovered
// from a lagging archive gives other cursors to the serials that it uses again.
// Nothing is stored for it, so every trail has cursors.

const cursorHashBytes = 8

var (
	cursorPattern   = regexp.MustCompile(`^"?([1-9]\d*)@([0-9a-f]{16})"?$`)
	resemblesCursor = regexp.MustCompile(`^"?\d+@[[:xdigit:]]*"?$`)
)

// AppendCursor appends the cursor of a transaction whose commit is in the block with this hash.
func AppendCursor(dst []byte, serial uint64, block *trail.Hash) []byte {
	return hex.AppendEncode(append(strconv.AppendUint(dst, serial, 10), '@'), block[:cursorHashBytes])
}

const startAgain = "take a new snapshot, and go on from that"

// proveCursor refuses a trail that does not hold the very transaction that the cursor was taken from.
func (p Point) proveCursor(t *trail.Trail, start trail.Header) error {
	matches := func(block *trail.Hash) bool { return string(AppendCursor(nil, p.Number, block)) == p.cursor }
	switch {
	case p.Number > t.Head.Serial:
		return fault.Damagedf("this history ends at serial %d, before the cursor %s; if it is an archive, wait for it to catch up; if it was recovered, %s",
			t.Head.Serial, p.cursor, startAgain)
	case p.Number == start.PrevSerial && matches(&start.PrevHash):
		return nil
	case p.Number <= start.PrevSerial:
		return fault.Damagedf("the cursor %s cannot be checked, because the trail up to serial %d was pruned; read an archive with --from, or %s",
			p.cursor, start.PrevSerial, startAgain)
	}
	blocks := t.Seek(func(h *trail.Header) bool { return h.Serial >= p.Number })
	defer blocks.Close()
	h, err := blocks.Next()
	if err == nil && !matches(&h.Hash) {
		return p.otherHistory()
	}
	return err
}

func (p Point) otherHistory() error {
	return fault.Damagedf("the cursor %s is from another history: serial %d is a different transaction here, as after ctlfile recover from an archive that lagged; %s",
		p.cursor, p.Number, startAgain)
}

// checkCursor is Observe for a cursor.
func (f *Finder) checkCursor(t record.Type, raw record.Raw) error {
	if t != record.TypeCommit || raw.Serial() != f.point.Number {
		return nil
	}
	switch cursor := raw.Text("cursor"); {
	case len(cursor) == 0:
	case string(cursor) == f.point.cursor:
		f.Found = true
	default:
		return f.point.otherHistory()
	}
	return nil
}

// CheckPassed refuses a cursor that is still unproved when a stream, oldest first, has come to a later serial.
func (f *Finder) CheckPassed(serial uint64) error {
	if f.point.Kind == Cursor && !f.Found && serial > f.point.Number {
		return f.noCommit()
	}
	return nil
}

func (f *Finder) noCommit() error {
	return fault.Damagedf("the stream has no commit with the cursor %s; give the cursor to auditcat where it reads the trail", f.point.cursor)
}
