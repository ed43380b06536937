package pages

import (
	"io"

	"afterlook/formats/record"
	"afterlook/internal/base/scratch"
)

func each(r *record.Reader, visit func(record.Raw) error) error {
	for {
		raw, err := r.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped one is a failed transfer
			return nil
		}
		if err == nil {
			err = visit(raw)
		}
		if err != nil {
			return err
		}
	}
}

// eachOn visits the records of a tape between two offsets.
func eachOn(saved *scratch.Tape, from, to int64, visit func(record.Raw) error) error {
	return saved.Scan(from, to, false, func(_ uint64, raw record.Raw) error { return visit(raw) })
}

// newestFirst reads a whole stream, then visits its transactions from last to first, the records of each in their order.
func newestFirst(r *record.Reader, scratchDir string, visit func(record.Raw) error) error {
	saved := scratch.NewTape(scratchDir)
	defer saved.Reset()
	var end int64 // of the last whole transaction: as a tag, it says where the next one starts
	err := each(r, func(raw record.Raw) error {
		err := saved.Append(uint64(end), raw)
		if raw.Type() == record.TypeCommit {
			end = saved.End()
		}
		return err
	})
	for err == nil && end > 0 {
		var start uint64
		if start, err = saved.TagBefore(end); err == nil {
			err = eachOn(saved, int64(start), end, visit)
		}
		end = int64(start)
	}
	return err
}
