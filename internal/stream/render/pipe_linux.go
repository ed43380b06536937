package render

import (
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// widenPipe makes a pipe hold a whole block, so that the next one is
// decompressed while the reader is still busy. On anything else it fails harmlessly.
func widenPipe(out io.Writer) {
	if f, ok := out.(*os.File); ok {
		_, _ = unix.FcntlInt(f.Fd(), unix.F_SETPIPE_SZ, 1<<20)
	}
}
