package fault

import (
	"fmt"
	"io"
	"testing"

	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/disk"
)

func TestAStatusSurvivesWrapping(t *testing.T) {
	for want, errs := range map[Status][]error{
		Failed:   {io.EOF, record.Unsupportedf("version 2"), With(Failed, Damagedf("overruled"))},
		Usage:    {Usagef("flag")},
		Conflict: {Conflictf("row: %w", record.ErrDamaged)},
		Damaged:  {Damagedf("cut"), record.ErrLimit, &trail.Damage{}},
		Busy:     {Busyf("held"), disk.ErrLocked},
	} {
		for _, err := range errs {
			if got := StatusOf(fmt.Errorf("shop.db: %w", err)); got != want {
				t.Errorf("%v: got %d, want %d", err, got, want)
			}
		}
	}
	if got := StatusOf(With(Busy, nil)); got != Done {
		t.Errorf("no error gives %d", got)
	}
}
