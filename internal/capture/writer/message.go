package writer

import (
	"errors"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/fault"
)

// verb names a kind of request. The table [verbs] says what each does.
type verb string

type request struct {
	Verb   verb
	Client string
	PID    int

	Areas     []string // none means all
	Name      string
	Label     record.Label
	Status    control.Status
	Specs     []control.Spec
	Edit      Edit
	Event     control.Event
	Committed map[string]string // the stamp of each area just after the client changed it
	runRequest
}

type answer struct {
	Control  *control.Control
	Warnings []string
	Error    string
	Status   fault.Status

	err error // the original, while it has not left the process
}

func (a *answer) fail(err error) {
	a.err = err
	if err != nil {
		a.Error, a.Status = err.Error(), fault.StatusOf(err)
	}
}

func (a *answer) failure() error {
	if a.err == nil && a.Error != "" {
		return fault.With(a.Status, errors.New(a.Error))
	}
	return a.err
}
