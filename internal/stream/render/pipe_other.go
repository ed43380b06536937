//go:build !linux

package render

import "io"

// widenPipe does nothing: only Linux lets a pipe's size be set.
func widenPipe(io.Writer) {}
