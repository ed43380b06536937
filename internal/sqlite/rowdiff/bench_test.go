package rowdiff

import (
	"testing"

	"afterlook/formats/record"
)

func BenchmarkChange(b *testing.B) {
	for _, c := range [][3]string{
		{"OneRow", "INTEGER", "UPDATE t SET total=0 WHERE id=777"},
		{"EveryRow", "INTEGER", "UPDATE t SET total=total+1"},
		{"EveryRowByTextKey", "TEXT", "UPDATE t SET total=total+1"},
	} {
		b.Run(c[0], func(b *testing.B) {
			s := newSubject(b, "")
			s.skip("CREATE TABLE t(id " + c[1] + " PRIMARY KEY, customer INT, status TEXT, total REAL, note TEXT);" +
				numbers + "INSERT INTO t SELECT n, n%977, 'paid', n/100.0, hex(randomblob(20)) FROM s")
			s.exec(c[2])
			change := s.step()
			var enc record.Encoder
			sink := Sink{Emit: func(r *record.Record) error {
				_, err := enc.Encode(r)
				return err
			}}
			for b.Loop() {
				s.must(s.differ.Diff(change, sink))
				change.Before, change.After = change.After, change.Before
			}
		})
	}
}
