package writer

import (
	"maps"
	"math"
	"os"
	"runtime/debug"
	"sync"
	"time"

	"afterlook/internal/capture"
	"afterlook/internal/capture/health"
)

// reportEvery is how often a follower brings its account of the areas up to date. It is well under the least max-lag.
const reportEvery = 200 * time.Millisecond

// monitor is what a writer has while it follows: it looks at areas as the schedule says, and reports how they are doing.
type monitor struct {
	w         *writer
	schedule  *schedule
	publisher *health.Publisher

	report    health.Report
	reported  time.Time
	unwritten bool
	probes    map[*capture.Area]string // each of a state that is logged
	touched   map[*capture.Area]bool   // looked at since the last report
}

func startMonitor(w *writer) (*monitor, error) {
	publisher, err := health.NewPublisher(w.db)
	if err != nil {
		return nil, err
	}
	allowMemoryFor(len(w.areas))
	s := newSchedule(w.watches.notice)
	s.watchDir(w.db.Path("requests"))
	return &monitor{w: w, schedule: s, publisher: publisher, unwritten: true,
		report: health.Report{Areas: map[string]health.Area{}}, probes: map[*capture.Area]string{}, touched: map[*capture.Area]bool{}}, nil
}

// startingLimit is the tool's soft limit on memory.
var startingLimit = sync.OnceValue(func() int64 { return debug.SetMemoryLimit(-1) })

// allowMemoryFor raises that limit for more areas than it was set for. With the heap at its limit, the collector would never rest.
func allowMemoryFor(areas int) {
	const allowedFor, perArea = 2000, 12 << 10
	if areas > allowedFor && os.Getenv("GOMEMLIMIT") == "" && startingLimit() < math.MaxInt64 {
		debug.SetMemoryLimit(startingLimit() + int64(areas-allowedFor)*perArea)
	}
}

func (m *monitor) stop() {
	m.schedule.close()
	m.publisher.Close()
}

func (m *monitor) forget(a *capture.Area) {
	m.schedule.forget(a)
	delete(m.probes, a)
	delete(m.touched, a)
	delete(m.report.Areas, a.Name)
	m.unwritten = true
}

// poll looks at the areas that are due.
func (m *monitor) poll() {
	w := m.w
	reporting := m.reportDue()
	urgent := m.schedule.urgent(w.areas)
	for i, a := range append(urgent, m.schedule.sweep(w.areas)...) {
		if w.broken != nil {
			return
		}
		if w.capturing(a) {
			m.look(a, reporting && i < len(urgent))
		} else {
			m.schedule.expire(a, time.Now())
		}
	}
	if reporting {
		m.publish()
	}
}

func (m *monitor) look(a *capture.Area, reprobe bool) {
	w, began := m.w, time.Now()
	checked, serial := a.Checked, a.Serial
	// The probe comes first, so that it vouches for no more than the look logs.
	probe, probed := m.probes[a]
	probing := a.Path() != "" && (!probed || reprobe)
	if probing {
		probe = health.Probe(a.Path())
	}
	err := a.Look()
	w.watch(a)
	if !w.watches.isGone(a.Name) {
		w.noteFailure(a, err)
	}
	if a.Checked != checked {
		w.warnings.recovered(a.Name)
		if probing {
			m.probes[a] = probe
		}
	}
	m.touched[a] = true
	switch {
	case a.Path() != "" && m.schedule.track(a, a.Path()): // a write just before that made no event
		m.schedule.activate(time.Nanosecond, a)
	case a.Serial != serial:
		m.schedule.activate(linger, a)
	case err == nil && !a.Health().Behind.IsZero():
		m.schedule.activate(0, a)
	case m.schedule.expire(a, began) && len(w.areas) > fewAreas:
		a.Rest()
	}
}

func (m *monitor) reportDue() bool { return time.Since(m.reported) >= reportEvery }

// publish may be called in the middle of a long look, so that the areas that wait for it are seen to wait.
func (m *monitor) publish() {
	w, last := m.w, m.reported
	m.reported = time.Now()
	for _, a := range m.schedule.urgent(w.areas) {
		m.touched[a] = true
	}
	for a := range m.touched {
		if entry := m.describe(a, last); entry != m.report.Areas[a.Name] {
			m.report.Areas[a.Name], m.unwritten = entry, true
		}
	}
	clear(m.touched)
	evidence, improve := w.evidence()
	if refused := w.watches.refusals(); evidence != m.report.Evidence || improve != m.report.Improve || !maps.Equal(refused, m.report.Refused) {
		m.report.Evidence, m.report.Improve, m.report.Refused, m.unwritten = evidence, improve, refused, true
	}
	// If the account cannot be written, the heartbeat stops, and status says so.
	if m.unwritten && m.publisher.Write(&m.report) != nil {
		return
	}
	m.unwritten = false
	m.publisher.Beat(m.reported)
}

func (m *monitor) describe(a *capture.Area, lastReport time.Time) health.Area {
	h, was := a.Health(), m.report.Areas[a.Name]
	entry := health.Area{Probe: m.probes[a], Merged: h.Merged, Advice: h.Advice, Failure: m.w.warnings.trouble(a.Name), Behind: h.Behind, Queued: h.Queued}
	if a.Checked.After(lastReport) || entry.Probe != "" && health.Probe(a.Path()) == entry.Probe {
		return entry
	}
	// It has changed, and no look has caught up with it. That began after it was last known to be logged.
	since := m.schedule.activeSince(a)
	if since.IsZero() {
		since = lastReport
	}
	if since.Before(a.Checked) {
		since = a.Checked
	}
	if was.Behind.After(a.Checked) && was.Behind.Before(since) {
		since = was.Behind
	}
	if entry.Behind.IsZero() || since.Before(entry.Behind) {
		entry.Behind = since
	}
	return entry
}
