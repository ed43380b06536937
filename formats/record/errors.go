package record

import (
	"errors"
	"fmt"
)

// Limits on one record. Input past them is refused with [ErrLimit].
const (
	MaxSize    = 256 << 20 // encoded bytes
	MaxDepth   = 64        // nested maps and arrays
	MaxEntries = 1 << 18   // a record's fields or runs, a row's columns, or a list's names
)

var (
	// ErrDamaged is matched by every error, in every format package, that is
	// about input which is corrupt, cut short or discontinuous.
	ErrDamaged = errors.New("damaged input")
	// ErrLimit is matched when a record passes MaxSize, MaxDepth or MaxEntries.
	ErrLimit = errors.New("past a limit")
	// ErrUnsupported is matched when input needs a later version of this package.
	ErrUnsupported = errors.New("unsupported input")
)

type classed struct {
	error
	class error
}

func (c classed) Unwrap() []error { return []error{c.error, c.class} }

// Damagedf formats an error that matches [ErrDamaged].
func Damagedf(format string, args ...any) error {
	return classed{fmt.Errorf(format, args...), ErrDamaged}
}

// Unsupportedf formats an error that matches [ErrUnsupported] and advises an upgrade.
func Unsupportedf(format string, args ...any) error {
	return classed{fmt.Errorf(format+"; read it with a later version of Afterlook", args...), ErrUnsupported}
}

// maxBlank is the limit on white space between two records of JSON.
const maxBlank = 16 << 20

var (
	errEndlessBlank = classed{fmt.Errorf("the input has more than %d MiB of blank lines and spaces where a record should be", maxBlank>>20), ErrLimit}
	errTooLarge     = classed{fmt.Errorf("a record is larger than the limit of %d MiB", MaxSize>>20), ErrLimit}
	errTooDeep      = classed{fmt.Errorf("a record is nested deeper than the limit of %d levels", MaxDepth), ErrLimit}
	errTooMany      = classed{fmt.Errorf("a record has more fields, columns or runs than the limit of %d", MaxEntries), ErrLimit}
	errShort        = Damagedf("a record is cut short")
)
