// Package progress shows how far long work has come, on a terminal only. It stands
// apart from say because its library links net/http, which auditfilter must not.
package progress

import (
	"os"
	"time"

	"afterlook/internal/base/say"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// barDelay keeps short work from flashing a bar.
const barDelay = 300 * time.Millisecond

// Bar counts bytes. A nil Bar does nothing. It is for one goroutine.
type Bar struct {
	done, total int64
	showAt      time.Time
	shown       bool
	bar         *progressbar.ProgressBar
}

// Start returns a bar for work of total bytes, or of unknown length if total is
// not positive. It is nil when the tool is quiet or its words go to no terminal. Defer Done.
func Start(r *say.Reporter, label string, total int64) *Bar {
	file, isFile := r.Out.(*os.File)
	if r.Quiet || !isFile || !term.IsTerminal(int(file.Fd())) || os.Getenv("TERM") == "dumb" {
		return nil
	}
	if total <= 0 {
		total = -1
	}
	bar := progressbar.NewOptions64(total, progressbar.OptionSetWriter(file), progressbar.OptionSetDescription(say.Escape(label)),
		progressbar.OptionShowBytes(true), progressbar.OptionSetWidth(20), progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionClearOnFinish(), progressbar.OptionSetSpinnerChangeInterval(0))
	bar.StartWithoutRender() // so that its rate counts the time before it is shown
	return &Bar{total: total, showAt: time.Now().Add(barDelay), bar: bar}
}

// Add counts n more bytes as done.
func (b *Bar) Add(n int64) {
	if b == nil {
		return
	}
	b.done += n
	if b.total > 0 {
		b.done = min(b.done, b.total)
	}
	if time.Now().After(b.showAt) {
		b.shown = true
		_ = b.bar.Set64(b.done) // a bar that cannot be drawn is no reason to stop the work
	}
}

// Write counts p, so that a bar can stand in an io.TeeReader or io.MultiWriter.
func (b *Bar) Write(p []byte) (int, error) {
	b.Add(int64(len(p)))
	return len(p), nil
}

// Done wipes the bar off the line. It may be called twice.
func (b *Bar) Done() {
	if b != nil && b.shown {
		_ = b.bar.Finish()
		b.shown = false
	}
}
