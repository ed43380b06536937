package writer

import (
	"os"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"time"

	"afterlook/formats/control"
)

const (
	// eventsKept is how many events stay in the control file, and so outlive a prune. Older ones are in the trail alone.
	eventsKept = 50
	// maxDetail bounds an event's detail, in bytes.
	maxDetail = 300
)

// LogEvent records an operator's act for ctlfile list events. Call it once the act is done.
// The event is one word, such as dump or prune, and the detail says what it was done to.
func (s *Session) LogEvent(event, detail string) error {
	if len(detail) > maxDetail {
		detail = strings.ToValidUTF8(detail[:maxDetail], "") + "..."
	}
	return s.tell(request{Verb: "event", Event: control.Event{Event: event, User: operator(), Detail: detail}})
}

// operator names the user who runs this process, or the one behind sudo.
func operator() string {
	if name := os.Getenv("SUDO_USER"); name != "" && os.Getuid() == 0 {
		return name
	}
	if u, err := user.LookupId(strconv.Itoa(os.Getuid())); err == nil {
		return u.Username
	}
	return "uid " + strconv.Itoa(os.Getuid())
}

// logEvent adds an event to the control file, and so to the state record that follows.
func (h handler) logEvent() error {
	e, events := h.q.Event, h.control.Events
	e.Number, e.Serial, e.Time = 1, h.tail.serial, h.now(time.Now())
	if len(events) > 0 {
		e.Number = events[len(events)-1].Number + 1
	}
	h.control.Events = append(slices.Clone(events[max(len(events)+1-eventsKept, 0):]), e)
	return h.changed()
}
