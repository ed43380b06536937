package cat

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/sqlite/walfile"
	"afterlook/internal/store/point"
	"afterlook/internal/stream"
	"afterlook/internal/stream/render"
)

// input is a saved stream, a WAL, or a run of segments.
type input struct {
	name   string
	header record.Header
	// copy passes on its records, and returns where it ended.
	copy  func(render.Sink) (point.At, error)
	trail *trail.Trail // of a run of segments
}

// openInput reads as much of a file as tells what it is. The file stays open for the life of the process.
func openInput(report *say.Reporter, name string, salvaging bool) (*input, error) {
	file := os.Stdin
	if name != "-" {
		var err error
		if file, err = os.Open(name); err != nil {
			return nil, err
		}
	} else if term.IsTerminal(int(file.Fd())) {
		return nil, fault.Usagef("standard input is a terminal; pipe a stream in")
	} else {
		name = "standard input"
	}
	info, err := file.Stat()
	if err != nil {
		return nil, err
	} else if info.IsDir() {
		return nil, fault.Usagef("%s is a directory; name a database's root with -C, an archive with --from, or the segments in it", name)
	}
	in := bufio.NewReader(file)
	_, _ = in.Peek(1) // any error comes again when it is read
	start, _ := in.Peek(in.Buffered())
	named := file != os.Stdin && info.Mode().IsRegular()
	isSegment := bytes.HasPrefix(start, []byte(trail.Magic)) || strings.HasSuffix(name, ".seg") && !isEncrypted(start)
	switch {
	case isSegment && named:
		_ = file.Close() // there may be thousands
		return segmentInput(report, trail.Segment{Name: name, Size: info.Size(), Open: func() (io.ReadCloser, error) { return os.Open(name) }}, salvaging)
	case isSegment:
		var held scratch.Spool
		if _, err := io.Copy(&held, in); err != nil {
			return nil, err
		}
		return segmentInput(report, trail.Segment{Name: name, Open: func() (io.ReadCloser, error) { return io.NopCloser(held.Reader()), nil }}, salvaging)
	case named && (isWAL(start) || strings.HasSuffix(name, "-wal")):
		return walInput(report, name)
	}
	if err := refuseOther(name, start); err != nil {
		return nil, err
	}
	r, err := record.NewReader(in)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return &input{name: name, header: stream.HeaderOf(r), copy: func(sink render.Sink) (point.At, error) {
		end, err := stream.Copy(sink, r)
		if errors.Is(err, record.ErrDamaged) {
			err = fmt.Errorf("%s: %w", name, err)
		}
		return end, err
	}}, nil
}

func isWAL(start []byte) bool { return bytes.HasPrefix(start, []byte("\x37\x7f\x06")) }

func isEncrypted(start []byte) bool { return bytes.HasPrefix(start, []byte("age-encryption.org/")) }

// refuseOther says what to do with the files that are most often mistaken for a stream.
func refuseOther(name string, start []byte) error {
	word := say.Word(name)
	switch {
	case isWAL(start):
		return fault.Usagef("a WAL is read beside its database, so name the -wal file itself")
	case isEncrypted(start):
		return fault.Usagef("%s is encrypted; read its archive with --from LOCATION --identity FILE, or pipe it through age -d", name)
	case bytes.HasPrefix(start, []byte("SQLite format 3\x00")):
		return fault.Usagef("%s is a database; for its history run auditcat with no file, and for its WAL, auditcat %s", name, say.Word(name+"-wal"))
	case len(start) > 4 && start[0]&0xf0 == 0x50 && string(start[1:4]) == "\x2a\x4d\x18", strings.HasSuffix(name, ".dump"):
		return fault.Usagef("%s looks like a dump; read its rows with dumpr --records %s", name, word)
	case bytes.HasPrefix(start, []byte("\x28\xb5\x2f\xfd")):
		return fault.Usagef("%s is compressed; run zstd -dc %s | auditcat -", name, word)
	}
	return nil
}

func walInput(report *say.Reporter, name string) (*input, error) {
	w, err := walfile.Open(name)
	if err != nil {
		return nil, err
	}
	return &input{name: name, header: record.Header{Source: record.FromWAL, Rows: true}, copy: func(sink render.Sink) (end point.At, err error) {
		var enc record.Encoder
		err = w.Read(report, func(rec *record.Record) error {
			raw, err := enc.Encode(rec)
			if err != nil {
				return err
			}
			end.Serial = max(end.Serial, rec.Serial)
			return sink.WriteRaw(raw)
		})
		return end, err
	}}, nil
}

func segmentInput(report *say.Reporter, segment trail.Segment, salvaging bool) (*input, error) {
	t := &trail.Trail{Segments: []trail.Segment{segment}}
	in := &input{name: segment.Name, trail: t, header: record.Header{Source: record.FromTrail, Pages: true, Rows: true}}
	start, err := t.Start()
	if errors.Is(err, io.EOF) {
		err = fault.Damagedf("%s is empty", segment.Name)
	}
	if err != nil && salvaging {
		start = firstGood(segment)
	} else if err != nil {
		return nil, advise(err)
	}
	in.header.Since = start.PrevSerial
	if start.Flags&trail.StartsInside != 0 {
		in.header.Since++
	}
	if start.Block != 0 {
		in.header.Database = start.Database.String()
	}
	in.copy = func(sink render.Sink) (point.At, error) {
		if salvaging {
			serial, err := salvage(report, sink, t, in.header.Since, noLimit)
			return point.At{Serial: serial}, err
		}
		return copySegments(report, sink, t, in.header.Since)
	}
	return in, nil
}

// firstGood returns the first header of a segment that can be read, or a zero one.
func firstGood(segment trail.Segment) trail.Header {
	file, err := segment.Open()
	if err != nil {
		return trail.Header{}
	}
	defer file.Close()
	for scanner := trail.NewScanner(segment.Name, file); ; {
		if h, err := scanner.Next(); err == nil {
			return *h
		} else if !errors.Is(err, record.ErrDamaged) || scanner.Resync() != nil {
			return trail.Header{}
		}
	}
}

// copySegments walks every block, with no search, because the user's order may be wrong.
func copySegments(report *say.Reporter, sink render.Sink, t *trail.Trail, since uint64) (point.At, error) {
	var last trail.Header
	var cursors cursors
	later := func(raw record.Raw) error {
		if raw.Serial() <= since && stream.FollowsBegin(raw.Type()) {
			return nil
		}
		return sink.WriteRaw(raw)
	}
	err := t.Segment(0).Each(func(c *trail.Cursor, h *trail.Header) error {
		records, err := c.Records()
		last = *h
		if err != nil || h.Flags&trail.HasState != 0 {
			return err
		} else if h.PrevSerial >= since {
			return cursors.write(sink, h, records)
		}
		report.WarnOnce("serial %d is left out: it begins in an earlier segment", since)
		return cursors.add(h, records, func(part []byte) error { return record.Each(part, later) })
	})
	if err == nil && last.Flags&trail.EndsInside != 0 {
		err = fault.Damagedf("%s ends inside serial %d; name the next segment too", t.Segments[len(t.Segments)-1].Name, last.Serial+1)
	}
	return point.At{Serial: last.Serial, Time: last.Time}, advise(err)
}
