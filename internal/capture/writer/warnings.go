package writer

import (
	"fmt"
	"time"

	"afterlook/internal/base/say"
)

// warnings keeps a long-lived writer from saying the same thing again and again.
type warnings struct {
	say      *say.Reporter
	troubles map[string]trouble   // by area
	warned   map[string]time.Time // by format and area
	// relay, while a request is being served, collects the warnings for its client.
	relay *[]string
}

func newWarnings(report *say.Reporter) warnings {
	return warnings{say: report, troubles: map[string]trouble{}, warned: map[string]time.Time{}}
}

type trouble struct {
	text string
	told bool
}

func (w *warnings) warn(format string, args ...any) {
	key := format
	if len(args) > 0 {
		key += fmt.Sprint(args[0])
	}
	switch {
	case w.relay != nil && len(*w.relay) < 20:
		*w.relay = append(*w.relay, fmt.Sprintf(format, args...))
	case time.Since(w.warned[key]) > time.Minute:
		w.warned[key] = time.Now()
		w.say.Warn(format, args...)
	}
}

// failed reports an area's trouble once, and only if it comes twice running: a file is often gone for a moment while it is saved.
func (w *warnings) failed(area string, err error) {
	last := w.troubles[area]
	again := last.text == err.Error()
	if again && !last.told {
		w.say.Warn("%v", err)
	}
	w.troubles[area] = trouble{text: err.Error(), told: again}
}

// recovered notes that an area is being captured again.
func (w *warnings) recovered(area string) {
	if w.troubles[area].told {
		w.say.Info("%s is being captured again", area)
	}
	delete(w.troubles, area)
}

// trouble returns what an area keeps failing with, or "".
func (w *warnings) trouble(area string) string {
	if t := w.troubles[area]; t.told {
		return t.text
	}
	return ""
}
