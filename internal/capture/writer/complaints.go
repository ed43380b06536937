package writer

import (
	"fmt"
	"time"

	"afterlook/internal/capture"
)

// complaints keeps a long-lived writer from saying the same thing again and again.
type complaints struct {
	troubles map[string]trouble   // by area
	warned   map[string]time.Time // by format and area
	// relay, while a request is being served, collects the warnings for its client.
	relay *[]string
	// lasting is damage that the writer has worked around, to be reported when its session ends.
	lasting error
}

type trouble struct {
	text string
	told bool
}

// Warn implements capture.Log.
func (w *writer) Warn(format string, args ...any) {
	key := format
	if len(args) > 0 {
		key += fmt.Sprint(args[0])
	}
	switch {
	case w.relay != nil && len(*w.relay) < 20:
		*w.relay = append(*w.relay, fmt.Sprintf(format, args...))
	case time.Since(w.warned[key]) > time.Minute:
		if w.warned == nil {
			w.warned = map[string]time.Time{}
		}
		w.warned[key] = time.Now()
		w.db.Say.Warn(format, args...)
	}
}

// complain reports an area's trouble once, and only if it comes twice running: a file is often gone for a moment while it is saved.
func (w *writer) complain(a *capture.Area, err error) {
	if err == nil || w.broken != nil {
		return
	}
	if w.troubles == nil {
		w.troubles = map[string]trouble{}
	}
	last := w.troubles[a.Name]
	again := last.text == err.Error()
	if again && !last.told {
		w.db.Say.Warn("%v", err)
	}
	w.troubles[a.Name] = trouble{text: err.Error(), told: again}
}

// recovered notes that an area is being captured again.
func (w *writer) recovered(a *capture.Area) {
	if w.troubles[a.Name].told {
		w.db.Say.Info("%s is being captured again", a.Name)
	}
	delete(w.troubles, a.Name)
}
