package tool

import (
	"errors"
	"io"
	"os"
	"syscall"
)

// Report is standard output for a command whose work and exit status must not depend on its being read.
// If the reader stops early, as head or grep -q does, the rest is dropped. Any other failure to write fails the tool.
var Report io.Writer = &reportOut

var reportOut reportWriter

type reportWriter struct{ err error }

func (w *reportWriter) Write(p []byte) (int, error) {
	n, err := os.Stdout.Write(p)
	if readerLeft(err) {
		return len(p), nil
	}
	if err != nil {
		w.err = err
	}
	return n, err
}

// readerLeft tells a closed standard output from any other broken pipe, such as a connection to an archive.
func readerLeft(err error) bool {
	failed, ok := errors.AsType[*os.PathError](err)
	return ok && failed.Path == os.Stdout.Name() && errors.Is(failed, syscall.EPIPE)
}

// Paged returns err, unless it only means that the reader of standard output stopped early.
func Paged(err error) error {
	if readerLeft(err) {
		return nil
	}
	return err
}
