package materialize

import (
	"encoding/binary"

	"afterlook/formats/record"
	"afterlook/internal/base/scratch"
)

// edits holds the bytes that turn a file into one state of an area. Entries are
// appended in the trail's order, and each links to the one before it in its unit, so adding
// costs one sequential write, and reading costs only the entries of the units that are read.
//
// An entry is a link, its unit, a direction, and runs: each an offset, a length and that many bytes.
type edits struct {
	log   scratch.Spool
	heads []link // the newest entry of each unit; units share a head if the file is very large
	entry []byte
	redo  []link
}

// link is where an entry is in the log, and its length. Zero is none.
type link uint64

const (
	entryHeader = 8 + 8 + 1
	maxEntry    = 1<<16 - 1 - (4 + unitSize)
	zerosFlag   = 1 << 15 // in a run's length: the bytes are zeros, and are left out
	maxHeads    = 1 << 19
)

var le = binary.LittleEndian

func newEdits(size int64, scratchDir string) *edits {
	const leastHeads = 1 << 12 // the state may be much larger than the file
	return &edits{log: scratch.Spool{Dir: scratchDir, Limit: 256 << 10}, heads: make([]link, min(max(size/unitSize, leastHeads), maxHeads))}
}

func (e *edits) head(unit int64) *link { return &e.heads[unit%int64(len(e.heads))] }

// add takes a page record's old bytes if undo is set, and else its new ones. All that are to be undone must come last.
func (e *edits) add(page *record.Record, undo bool) error {
	unit := int64(-1)
	for i := range page.Runs {
		run := &page.Runs[i]
		offset, left, data := page.PageOffset()+run.Offset, run.Len(), run.New
		if undo {
			data = run.Old
		}
		for left > 0 {
			if offset/unitSize != unit || len(e.entry) > maxEntry {
				if err := e.close(unit); err != nil {
					return err
				}
				unit = offset / unitSize
				e.open(unit, undo)
			}
			n := min(left, unitSize-int(offset%unitSize))
			e.entry = le.AppendUint16(e.entry, uint16(offset%unitSize))
			if len(data) == 0 {
				e.entry = le.AppendUint16(e.entry, uint16(n)|zerosFlag)
			} else {
				e.entry, data = append(le.AppendUint16(e.entry, uint16(n)), data[:n]...), data[n:]
			}
			offset, left = offset+int64(n), left-n
		}
	}
	return e.close(unit)
}

func (e *edits) open(unit int64, undo bool) {
	e.entry = append(le.AppendUint64(le.AppendUint64(e.entry[:0], uint64(*e.head(unit))), uint64(unit)), 0)
	if undo {
		e.entry[entryHeader-1] = 1
	}
}

func (e *edits) close(unit int64) error {
	if unit < 0 {
		return nil
	}
	*e.head(unit) = link(e.log.Size()<<16 | int64(len(e.entry)))
	_, err := e.log.Write(e.entry)
	return err
}

// apply edits one unit. Of the old bytes the oldest win, and of the new bytes the newest.
func (e *edits) apply(unit int64, data []byte) error {
	e.redo = e.redo[:0]
	for at := *e.head(unit); at != 0; at = link(le.Uint64(e.entry)) {
		if err := e.load(at); err != nil {
			return err
		}
		if int64(le.Uint64(e.entry[8:])) != unit {
			continue
		} else if e.entry[entryHeader-1] == 1 {
			e.put(data)
		} else {
			e.redo = append(e.redo, at)
		}
	}
	for i := len(e.redo) - 1; i >= 0; i-- {
		if err := e.load(e.redo[i]); err != nil {
			return err
		}
		e.put(data)
	}
	return nil
}

func (e *edits) load(at link) error {
	e.entry = append(e.entry[:0], make([]byte, uint16(at))...)
	_, err := e.log.ReadAt(e.entry, int64(at>>16))
	return err
}

func (e *edits) put(data []byte) {
	for runs := e.entry[entryHeader:]; len(runs) > 0; {
		to, n := data[le.Uint16(runs):], le.Uint16(runs[2:])
		runs = runs[4:]
		if n&zerosFlag != 0 {
			clear(to[:n&^zerosFlag])
		} else {
			runs = runs[copy(to, runs[:n]):]
		}
	}
}
