package apply

import (
	"cmp"
	"errors"

	"afterlook/formats/record"
)

// A batch is full at either size.
const (
	aheadRecords = 512
	aheadBytes   = 256 << 10
)

type decodedBatch struct {
	data    []byte // the records' values point into it
	records []record.Record
}

var errAbandoned = errors.New("the reader has stopped")

// readAhead decodes records on another core while visit works on earlier ones, which shortens the time under the write lock.
func readAhead(each func(visit func(record.Raw) error) error, visit func(*record.Record) error) (err error) {
	full, free, stop := make(chan *decodedBatch, 1), make(chan *decodedBatch, 3), make(chan struct{})
	for range cap(free) {
		free <- &decodedBatch{data: make([]byte, 0, 2*aheadBytes), records: make([]record.Record, 0, aheadRecords)}
	}
	var failed error
	go func() {
		defer close(full)
		b := <-free
		failed = each(func(raw record.Raw) error {
			start, n := len(b.data), len(b.records)
			b.data, b.records = append(b.data, raw...), b.records[:n+1]
			if err := record.Raw(b.data[start:]).Decode(&b.records[n]); err != nil || n+1 < aheadRecords && len(b.data) < aheadBytes {
				return err
			}
			full <- b
			select {
			case b = <-free:
				b.data, b.records = b.data[:0], b.records[:0]
				return nil
			case <-stop:
				return errAbandoned
			}
		})
		if failed == nil {
			full <- b
		}
	}()
	for b := range full {
		if err != nil {
			continue // until the other side has seen stop
		}
		for i := 0; i < len(b.records) && err == nil; i++ {
			err = visit(&b.records[i])
		}
		if err != nil {
			close(stop)
		} else {
			free <- b
		}
	}
	return cmp.Or(err, failed)
}

func valueBytes(rec *record.Record) (n int) {
	for _, image := range [...]record.Row{rec.Before, rec.After} {
		for i := range image {
			n += len(image[i].Value.Bytes)
		}
	}
	return n
}
