//go:build !linux

package dirwatch

import "errors"

// Watcher watches nothing on this system.
type Watcher struct{}

// New always fails on this system.
func New(func(Event)) (*Watcher, error) { return nil, errors.ErrUnsupported }

// Add always fails on this system.
func (*Watcher) Add(string) error { return errors.ErrUnsupported }

// TellOfWrites does nothing.
func (*Watcher) TellOfWrites(string, bool) {}

// Close does nothing.
func (*Watcher) Close() {}
