package say

import (
	"fmt"
	"io"
	"strings"
	"sync"
)

// Reporter is where an engine sends its words. It is safe for several goroutines if Out is.
type Reporter struct {
	Tool  string // starts each line
	Quiet bool   // silences Info and progress bars
	Out   io.Writer

	said sync.Map
}

// To returns a reporter that writes to out.
func To(out io.Writer) *Reporter { return &Reporter{Tool: "afterlook", Out: out} }

// Discard returns a reporter that says nothing.
func Discard() *Reporter { return To(io.Discard) }

// Info reports what was done, unless the tool is quiet.
func (r *Reporter) Info(format string, args ...any) {
	if !r.Quiet {
		r.Warn(format, args...)
	}
}

// Warn reports what the user must know even under cron.
func (r *Reporter) Warn(format string, args ...any) {
	var text strings.Builder
	for line := range strings.SplitSeq(fmt.Sprintf(format, args...), "\n") {
		text.WriteString(r.Tool + ": " + Escape(line) + "\n")
	}
	_, _ = io.WriteString(r.Out, text.String()) // there is nowhere else to say it
}

// WarnOnce is Warn for words that should not be repeated.
func (r *Reporter) WarnOnce(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	if _, again := r.said.LoadOrStore(text, true); !again {
		r.Warn("%s", text)
	}
}
