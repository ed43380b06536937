//go:build !linux

package trap

import (
	"errors"
	"os/exec"
)

// Trap is a filter with its listener, which this system does not have.
type Trap struct{}

// Set fails here.
func Set(string, bool) (*Trap, error) { return nil, errors.New("that takes Linux") }

// Start starts a command.
func (t *Trap) Start(cmd *exec.Cmd) error { return cmd.Start() }

// Close does nothing.
func (t *Trap) Close() {}

func listen(string) int { return 1 }
