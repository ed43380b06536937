// Package fault classes errors by the exit status that they lead to.
package fault

import (
	"errors"
	"fmt"

	"afterlook/formats/record"
	"afterlook/internal/base/disk"
)

// Status is a process's exit status.
type Status int

// The exit statuses, the same in every tool.
const (
	Done     Status = 0
	Failed   Status = 1
	Usage    Status = 2
	Conflict Status = 3
	Damaged  Status = 4
	Busy     Status = 5
)

type classed struct {
	error
	status Status
}

func (c classed) Unwrap() error { return c.error }

// With gives err, unless it is nil, an exit status.
func With(status Status, err error) error {
	if err == nil {
		return nil
	}
	return classed{err, status}
}

// Usagef reports a wrong command line.
func Usagef(format string, args ...any) error { return With(Usage, fmt.Errorf(format, args...)) }

// Conflictf reports data that is not as a record expects, with nothing changed.
func Conflictf(format string, args ...any) error { return With(Conflict, fmt.Errorf(format, args...)) }

// Damagedf reports input that is damaged, cut short or discontinuous.
func Damagedf(format string, args ...any) error { return record.Damagedf(format, args...) }

// Busyf reports something that another process holds, so that trying again may work.
func Busyf(format string, args ...any) error { return With(Busy, fmt.Errorf(format, args...)) }

// StatusOf returns the exit status for err.
func StatusOf(err error) Status {
	if c, ok := errors.AsType[classed](err); ok {
		return c.status
	}
	switch {
	case err == nil:
		return Done
	case errors.Is(err, record.ErrDamaged), errors.Is(err, record.ErrLimit):
		return Damaged
	case errors.Is(err, disk.ErrLocked):
		return Busy
	}
	return Failed
}

// IfLocked says who is in the way, and what to do, if err is [disk.ErrLocked]. It returns any other err as it is.
func IfLocked(err error, format string, args ...any) error {
	if errors.Is(err, disk.ErrLocked) {
		return Busyf(format, args...)
	}
	return err
}
