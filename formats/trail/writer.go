package trail

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"

	"afterlook/formats/record"
)

var compressor = sync.OnceValues(newCompressor)

// newCompressor leaves out zstd's own checksum, which would add only cost: the hash covers the payload.
func newCompressor() (*zstd.Encoder, error) {
	return zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
		zstd.WithEncoderCRC(false), zstd.WithWindowSize(blockSize))
}

// Writer appends blocks to a trail, each in one write. It refuses records that
// are out of order. After an error it must be dropped. Syncing is the caller's job.
type Writer struct {
	out      io.Writer
	database ID
	written  Position
	serial   uint64
	time     time.Time
	inside   bool
	flags    Flags
	records  []byte
	block    []byte
	enc      record.Encoder
}

// NewWriter returns a Writer that goes on from a position between transactions.
func NewWriter(out io.Writer, database ID, from Position) *Writer {
	return &Writer{out: out, database: database, written: from, serial: from.Serial, time: from.Time}
}

// Position is where the trail stands after the last block written.
func (w *Writer) Position() Position { return w.written }

// Write adds a record.
func (w *Writer) Write(rec *record.Record) error {
	if err := w.check(rec); err != nil {
		return err
	}
	raw, err := w.enc.Encode(rec)
	if err != nil {
		return err
	}
	if rec.Type == record.TypeState {
		if err := w.Flush(); err != nil {
			return err
		}
	}
	if !rec.Time.IsZero() {
		w.time = rec.Time.Truncate(time.Millisecond).UTC()
	}
	switch {
	case rec.Type == record.TypeBegin:
		w.inside = true
		if rec.Restart != "" || len(rec.Undoes) > 0 {
			w.flags |= HasEvents
		}
	case rec.Type == record.TypeCommit:
		w.inside, w.serial = false, rec.Serial
	case rec.Type == record.TypeState:
		w.flags |= HasState
	case !rec.Type.IsChange():
		w.flags |= HasEvents
	}
	return w.add(raw)
}

func (w *Writer) check(rec *record.Record) error {
	inside, serial := rec.Type.IsChange() || rec.Type == record.TypeCommit, w.serial
	if inside || rec.Type == record.TypeBegin {
		serial++
	}
	if inside != w.inside || rec.Serial != serial || !rec.Time.IsZero() && rec.Time.Before(w.time) {
		return fmt.Errorf("trail: a %s record with serial %d is out of order after serial %d", rec.Type, rec.Serial, w.serial)
	}
	return nil
}

// WriteChanges adds whole, encoded page, row, schema or gap records to the open transaction.
func (w *Writer) WriteChanges(records []byte) error {
	if !w.inside {
		return errors.New("trail: changes outside a transaction")
	}
	if len(records) > record.MaxSize {
		return fmt.Errorf("trail: changes of %d bytes at once: %w", len(records), record.ErrLimit)
	}
	return w.add(records)
}

func (w *Writer) add(records []byte) error {
	if w.records = append(w.records, records...); len(w.records) >= blockSize || w.flags&HasState != 0 {
		return w.Flush()
	}
	return nil
}

// Flush writes what has been added as a block.
func (w *Writer) Flush() error {
	if len(w.records) == 0 {
		return nil
	}
	enc, err := compressor()
	if err != nil {
		return err
	}
	w.block = enc.EncodeAll(w.records, append(w.block[:0], make([]byte, HeaderSize)...))
	h := w.nextHeader(len(w.block)-HeaderSize, len(w.records))
	h.seal(w.block)
	if _, err := w.out.Write(w.block); err != nil {
		return err
	}
	w.written, w.records = h.Position, w.records[:0]
	if cap(w.records) > 8*blockSize {
		w.records, w.block = nil, nil
	}
	return nil
}

// nextHeader describes the block that is about to be written, and starts the flags of the one after.
func (w *Writer) nextHeader(payload, records int) Header {
	h := Header{
		Position: Position{Block: w.written.Block + 1, Serial: w.serial, Time: w.time},
		Database: w.database, Flags: w.flags, PrevSerial: w.written.Serial, PrevHash: w.written.Hash,
		Payload: payload, Records: records,
	}
	w.flags = 0
	if w.inside {
		h.Flags, w.flags = h.Flags|EndsInside, StartsInside
	}
	return h
}
