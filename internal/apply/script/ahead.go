package script

import (
	"cmp"
	"errors"

	"afterlook/formats/record"
)

// aheadBytes is how much of a large transaction is decoded at a time, on another core.
const aheadBytes = 128 << 10

// batch is some decoded records, which point into its bytes.
type batch struct {
	bytes   []byte
	ends    []int
	records []record.Record
}

func (b *batch) decode() error {
	for len(b.records) < len(b.ends) {
		b.records = append(b.records, record.Record{})
	}
	start := 0
	for i, end := range b.ends {
		if err := record.Raw(b.bytes[start:end]).Decode(&b.records[i]); err != nil {
			b.ends = b.ends[:i]
			return err
		}
		start = end
	}
	return nil
}

var errAbandoned = errors.New("the visitor has stopped")

// eachAhead is Each, with the next batch decoded while this one is visited.
func (t *Transaction) eachAhead(backward bool, visit func(*record.Record) error) error {
	// Two batches go round. Closing free stops the decoder, and it closes ready when it has stopped.
	free, ready := make(chan *batch, 2), make(chan *batch, 2)
	free <- &batch{}
	var decoding, visiting error
	go func() {
		defer close(ready)
		decoding = t.decodeInto(backward, free, ready)
	}()
	for b := range ready {
		if visiting != nil {
			continue
		}
		for i := 0; i < len(b.ends) && visiting == nil; i++ {
			visiting = visit(&b.records[i])
		}
		if visiting != nil {
			close(free)
		} else {
			free <- b
		}
	}
	return cmp.Or(visiting, decoding)
}

func (t *Transaction) decodeInto(backward bool, free <-chan *batch, ready chan<- *batch) error {
	b := &batch{}
	send := func() error {
		err := b.decode()
		ready <- b
		return err
	}
	err := t.EachRaw(backward, func(raw record.Raw) error {
		b.bytes = append(b.bytes, raw...)
		b.ends = append(b.ends, len(b.bytes))
		if len(b.bytes) < aheadBytes {
			return nil
		}
		if err := send(); err != nil {
			return err
		}
		b = <-free
		if b == nil {
			return errAbandoned
		}
		b.bytes, b.ends = b.bytes[:0], b.ends[:0]
		return nil
	})
	if err != nil {
		return err
	}
	return send()
}
