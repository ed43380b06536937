package record

import (
	"errors"
	"io"
	"slices"
)

// Reader reads a stream and proves it whole: it returns io.EOF only after an
// end that answers the header and a commit that answers each begin. Anything
// less matches [ErrDamaged].
type Reader struct {
	// Header is nil for a stream without one, such as hand-written JSON.
	Header *Header
	// End is the end record, once Next has returned io.EOF on a stream with a header.
	End *Record

	scanner *Scanner
	first   Raw
	inside  bool
	serial  uint64
}

// NewReader reads the stream's header, if it has one.
func NewReader(in io.Reader) (*Reader, error) {
	r := &Reader{scanner: NewScanner(in)}
	first, err := r.scanner.Next()
	if errors.Is(err, io.EOF) {
		return nil, Damagedf("the input is empty, so the command that should have written it failed; see its message")
	} else if err != nil {
		return nil, err
	}
	if first.Type() != TypeHeader {
		r.first = first
		return r, nil
	}
	var rec Record
	if err := first.Decode(&rec); err != nil {
		return nil, err
	}
	r.Header = rec.Header
	return r, nil
}

// JSON reports whether the stream is JSON rather than MessagePack.
func (r *Reader) JSON() bool { return r.scanner.json }

// OnIdle sets a function to call before each read that might block.
func (r *Reader) OnIdle(idle func() error) { r.scanner.idle = idle }

// Next returns the next record between the header and the end.
func (r *Reader) Next() (Raw, error) {
	raw := r.first
	r.first = nil
	if raw == nil {
		var err error
		if raw, err = r.scanner.Next(); err != nil {
			return nil, r.finish(err)
		}
	}
	t := raw.Type()
	if err := r.check(t, raw); err != nil {
		return nil, err
	}
	if t != TypeEnd {
		return raw, nil
	}
	r.End = &Record{}
	if err := raw.Decode(r.End); err != nil {
		return nil, err
	}
	return r.Next()
}

func (r *Reader) check(t Type, raw Raw) error {
	switch {
	case r.End != nil || t == TypeHeader:
		return Damagedf("a second stream follows the first; join saved streams with auditcat FILE FILE, not cat")
	case t.IsChange() || t == TypeCommit:
		if !r.inside {
			return Damagedf("a %s record stands outside any transaction; put {\"type\":\"begin\"} before the changes "+
				"and {\"type\":\"commit\"} after them, and let a jq filter keep the records that are not rows", t)
		}
		if r.inside = t != TypeCommit; r.inside {
			break
		}
		if serial := raw.Serial(); serial != r.serial && serial != 0 && r.serial != 0 {
			return Damagedf("serial %d ends with the commit of serial %d, so records between them are missing; produce the stream again", r.serial, serial)
		}
	case t == TypeBegin || t == TypeEnd:
		if r.inside {
			return r.uncommitted()
		}
		if t == TypeEnd && r.Header == nil {
			return Damagedf("the stream has an end but no header, so its start is missing; produce it again")
		}
		r.inside, r.serial = t == TypeBegin, raw.Serial()
	case t == "":
		return Damagedf("a record has no \"type\"; each needs one, such as \"begin\", \"row\" or \"commit\"; " +
			"the JSON of --summary, --blame or a query cannot be read back")
	case !slices.Contains(knownTypes[:], t):
		return raw.checkSkippable(t)
	}
	return nil
}

func (r *Reader) uncommitted() error {
	if r.serial == 0 {
		return Damagedf("the stream is cut short: a transaction has a begin but no {\"type\":\"commit\"}")
	}
	return Damagedf("the stream is cut short inside serial %d; check the command that wrote it, and run it again", r.serial)
}

func (r *Reader) finish(err error) error {
	switch {
	case errors.Is(err, errShort):
		return Damagedf("%w; check the command that wrote the stream, and run it again", err)
	case !errors.Is(err, io.EOF):
		return err
	case r.inside:
		return r.uncommitted()
	case r.Header != nil && r.End == nil:
		return Damagedf("the stream is cut short: it has no end record; check the command that wrote it, and run it again")
	}
	return io.EOF
}
