package apply

import (
	"errors"
	"testing"

	"afterlook/formats/record"
)

func TestReadAheadKeepsTheOrderAndStopsAtAnError(t *testing.T) {
	const count = 5 * aheadRecords
	broken := errors.New("broken")
	for _, stopAt := range []uint64{0, 1, 2 * aheadRecords, count} {
		var enc record.Encoder
		var seen uint64
		err := readAhead(func(visit func(record.Raw) error) (err error) {
			for serial := uint64(1); serial <= count && err == nil; serial++ {
				raw, _ := enc.Encode(&record.Record{Type: record.TypeRow, Serial: serial, Key: record.Row{{Name: "k", Value: record.BlobValue([]byte{byte(serial)})}}})
				err = visit(raw)
			}
			return err
		}, func(rec *record.Record) error {
			seen++
			if rec.Serial != seen || rec.Key[0].Value.Bytes[0] != byte(seen) {
				t.Fatalf("record %d is %+v", seen, rec)
			}
			if seen == stopAt {
				return broken
			}
			return nil
		})
		if stopAt == 0 && (err != nil || seen != count) || stopAt > 0 && (!errors.Is(err, broken) || seen != stopAt) {
			t.Errorf("stopping at %d: saw %d, and got %v", stopAt, seen, err)
		}
	}
}
