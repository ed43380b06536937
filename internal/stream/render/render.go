// Package render writes a stream in each of the output formats, or a summary of
// it: who changed how much, where, and when.
package render

import (
	"bufio"
	"io"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
)

// Sink takes the records of a stream whose header it has been given.
type Sink interface {
	// WriteRaw adds one record.
	WriteRaw(record.Raw) error
	// Flush passes on whatever need not wait for more records.
	Flush() error
	// End closes the stream, saying at which serial and time it stopped, and
	// flushes it. A producer that fails must not call it.
	End(serial uint64, at time.Time) error
	// Break passes on all that is held, as End does, but leaves the stream
	// without an end, so that its reader knows that it is not whole.
	Break() error
}

// Output is a Sink that also takes records that are not yet encoded.
type Output interface {
	Sink
	Write(*record.Record) error
}

// Opener starts a stream, given its header.
type Opener func(*record.Header) (Sink, error)

// WriteAll adds a run of whole records. MessagePack output takes it without looking inside.
func WriteAll(sink Sink, records []byte) error {
	if out, ok := sink.(packed); ok {
		return out.WriteRaw(records)
	}
	return record.Each(records, sink.WriteRaw)
}

// Format is a way to write a stream.
type Format string

// The formats.
const (
	MessagePack Format = "msgpack"
	JSON        Format = "json"
	Text        Format = "text"
	CSV         Format = "csv"
	SQL         Format = "sql"
)

// Options say how to write a stream.
type Options struct {
	Format Format
	Pages  bool // text and JSON include page records
	Full   bool // text does not shorten long values
	Color  bool
	Say    *say.Reporter
}

// To returns an Opener that starts a stream on out.
func (o Options) To(out io.Writer) Opener {
	return func(header *record.Header) (Sink, error) { return o.Start(out, header) }
}

const bufferSize = 64 << 10

// Start starts a stream on out.
func (o Options) Start(out io.Writer, header *record.Header) (Output, error) {
	if o.Format == MessagePack {
		widenPipe(out)
		w, err := record.NewWriter(out, header)
		return packed{w}, err
	}
	w := bufio.NewWriterSize(out, bufferSize)
	switch o.Format {
	case JSON:
		return newJSON(w, *header, o.Pages)
	case CSV:
		return &decoding{format: newCSV(o.Say, w, header), out: w}, nil
	case SQL:
		f, err := newSQL(o.Say, w, header)
		return &decoding{format: f, out: w}, err
	}
	return &decoding{format: &text{out: w, Options: o, palette: palette(o.Color)}, out: w, pages: o.Pages}, nil
}

type packed struct{ *record.Writer }

func (p packed) Break() error { return p.Flush() }

// format is an output format that works from decoded records. It may leave
// write errors unreported, because the bufio.Writer under it remembers them.
type format interface {
	write(*record.Record) error
	// finish writes the last of a stream, whole or not.
	finish(whole bool)
}

// decoding makes an Output of a format.
type decoding struct {
	format
	out   *bufio.Writer
	pages bool // the format wants to see inside page records
	rec   record.Record
	page  record.Record
}

func (d *decoding) WriteRaw(raw record.Raw) error {
	if !d.pages && raw.Type() == record.TypePage {
		d.page.Type = record.TypePage
		return d.Write(&d.page)
	}
	if err := raw.Decode(&d.rec); err != nil {
		return err
	}
	return d.Write(&d.rec)
}

func (d *decoding) Write(rec *record.Record) error {
	if err := d.write(rec); err != nil {
		return err
	}
	_, err := d.out.Write(nil)
	return err
}

func (d *decoding) Flush() error                { return d.out.Flush() }
func (d *decoding) End(uint64, time.Time) error { return d.close(true) }
func (d *decoding) Break() error                { return d.close(false) }

func (d *decoding) close(whole bool) error {
	d.finish(whole)
	return d.Flush()
}
