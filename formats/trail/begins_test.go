package trail

import (
	"testing"

	"afterlook/formats/record"
)

func TestBeginsGivesEachTransactionOfARangeOnce(t *testing.T) {
	trail := newHistory(1, 3, "").trail()
	for since := range trail.Head.Serial {
		for until := since; until <= trail.Head.Serial; until++ {
			last := since
			check(trail.Begins(since, until, func(raw record.Raw) error {
				last++
				if raw.Type() != record.TypeBegin || raw.Serial() != last {
					t.Errorf("after %d: a %s of serial %d, want the begin of %d", since, raw.Type(), raw.Serial(), last)
				}
				return nil
			}))
			if last != until {
				t.Errorf("%d to %d ended at %d", since, until, last)
			}
		}
	}
}
