package cat

import (
	"bytes"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/store/point"
	"afterlook/internal/stream/render"
)

// cursors gives each commit its cursor as it leaves the trail.
type cursors struct {
	commits []int // where they start in the block
	rec     record.Record
	enc     record.Encoder
	text    []byte
}

// write passes on records from the block with this header.
func (c *cursors) write(sink render.Sink, h *trail.Header, records []byte) error {
	return c.add(h, records, func(part []byte) error { return render.WriteAll(sink, part) })
}

// add passes on records from the block with this header, in runs of whole records.
func (c *cursors) add(h *trail.Header, records []byte, visit func(records []byte) error) error {
	if err := c.findCommits(h, records); err != nil {
		return err
	}
	done := 0
	for _, at := range c.commits {
		commit, rest, err := record.Split(records[at:])
		if err == nil {
			commit, err = c.withCursor(commit, h)
		}
		if err == nil {
			err = visit(records[done:at])
		}
		if err == nil {
			err = visit(commit)
		}
		if err != nil {
			return err
		}
		done = len(records) - len(rest)
	}
	return visit(records[done:])
}

func (c *cursors) withCursor(commit record.Raw, h *trail.Header) (record.Raw, error) {
	if err := commit.Decode(&c.rec); err != nil {
		return nil, err
	}
	c.text = point.AppendCursor(c.text[:0], c.rec.Serial, &h.Hash)
	c.rec.Cursor = string(c.text)
	return c.enc.Encode(&c.rec)
}

// commitStart is how the writer's commits begin: a map of three fields, of which the first is the type.
var commitStart = []byte("\x83\xa4type\xa6commit")

// findCommits searches for them, which is many times faster than walking the records. A value could
// hold the same bytes, so the search counts only if it finds just the serials that the header promises.
func (c *cursors) findCommits(h *trail.Header, records []byte) error {
	c.commits = c.commits[:0]
	serial, sure := h.PrevSerial, true
	for at := 0; sure; at += len(commitStart) {
		next := bytes.Index(records[at:], commitStart)
		if next < 0 {
			break
		}
		at, serial = at+next, serial+1
		c.commits, sure = append(c.commits, at), record.Raw(records[at:]).Serial() == serial
	}
	if sure && serial == h.Serial && len(records) == h.Records {
		return nil
	}
	c.commits = c.commits[:0]
	at := 0
	return record.Each(records, func(raw record.Raw) error {
		if raw.Type() == record.TypeCommit {
			c.commits = append(c.commits, at)
		}
		at += len(raw)
		return nil
	})
}
