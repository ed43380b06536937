package trail

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"

	"afterlook/formats/record"
)

// BlockSize is how many bytes of records make a block that is worth closing.
const BlockSize = blockSize

// Each goroutine that compresses needs an encoder of its own.
var compressors = sync.Pool{New: func() any {
	enc, _ := newCompressor() // Pack reports it
	return enc
}}

// packing bounds the calls of Pack at work, and so the encoders, which take 3 MB each.
var packing = make(chan struct{}, min(runtime.GOMAXPROCS(0), 4))

// Pack appends to dst the payload of a block of whole page, row, schema or gap records, for [Writer.WritePacked].
// It is safe for concurrent use, so that a large transaction can be compressed while it is still being derived.
func Pack(dst, records []byte) ([]byte, error) {
	packing <- struct{}{}
	defer func() { <-packing }()
	enc, err := takeCompressor()
	if err != nil {
		return nil, err
	}
	defer compressors.Put(enc)
	return enc.EncodeAll(records, dst), nil
}

// PackParts is Pack for records that are too large to copy. They may be cut into parts anywhere.
func PackParts(out io.Writer, parts [][]byte) (size int, err error) {
	enc, err := takeCompressor()
	if err != nil {
		return 0, err
	}
	for _, part := range parts {
		size += len(part)
	}
	defer compressors.Put(enc)
	defer enc.Reset(nil) // it must not keep hold of out
	enc.ResetContentSize(out, int64(size))
	for _, part := range parts {
		if _, err := enc.Write(part); err != nil {
			return 0, err
		}
	}
	return size, enc.Close()
}

func takeCompressor() (*zstd.Encoder, error) {
	if enc := compressors.Get().(*zstd.Encoder); enc != nil {
		return enc, nil
	}
	return newCompressor()
}

// WritePacked adds to the open transaction a block whose payload was made from this many bytes of records.
func (w *Writer) WritePacked(payload *io.SectionReader, records int) error {
	if !w.inside {
		return errors.New("trail: changes outside a transaction")
	}
	if records > maxRecords || payload.Size() > maxPayload {
		return fmt.Errorf("trail: changes of %d bytes at once: %w", records, record.ErrLimit)
	}
	if err := w.Flush(); err != nil {
		return err
	}
	if cap(w.block) < blockSize/4 {
		w.block = make([]byte, blockSize/4)
	}
	// The header holds the payload's hash, so the payload is read twice.
	copyTo := func(out io.Writer) error {
		_, err := io.CopyBuffer(out, io.NewSectionReader(payload, 0, payload.Size()), w.block[:cap(w.block)])
		return err
	}
	var head [HeaderSize]byte
	h, sum := w.nextHeader(int(payload.Size()), records), sha256.New()
	h.put(head[:])
	sum.Write(head[:hashedSize])
	if err := copyTo(sum); err != nil {
		return err
	}
	h.sealWith(head[:], Hash(sum.Sum(nil)))
	if _, err := w.out.Write(head[:]); err != nil {
		return err
	}
	if err := copyTo(w.out); err != nil {
		return err
	}
	w.written = h.Position
	return nil
}
