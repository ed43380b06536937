package stream

import (
	"errors"
	"io"

	"afterlook/formats/record"
)

// Broken is the error of a stream that is damaged or cut short.
type Broken struct {
	error
	// Whole is the last serial that arrived whole, or else the one that the stream starts after.
	Whole uint64
}

func (b *Broken) Unwrap() error { return b.error }

// Each visits the rest of a stream's records. If the stream is at fault, the error is a [*Broken].
func Each(r *record.Reader, visit func(record.Raw) error) error {
	whole := HeaderOf(r).Since
	for {
		raw, err := r.Next()
		switch {
		case err == io.EOF: //nolint:errorlint // a wrapped one is a failed transfer
			return nil
		case errors.Is(err, record.ErrDamaged):
			return &Broken{err, whole}
		case err != nil:
			return err
		case raw.Type() == record.TypeCommit:
			whole = raw.Serial()
		}
		if err := visit(raw); err != nil {
			return err
		}
	}
}
