// Package status reports how a database's backups stand, and lists what its history holds. It changes nothing.
package status

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/admin/verify"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/discover"
	"afterlook/internal/capture/health"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/point"
)

// shippingGrace is how long something may wait for an archive, beyond the ship interval, before the archive counts as behind.
const shippingGrace = 15 * time.Minute

// Report is a database at a glance.
type Report struct {
	Root      string     `json:"root"`
	Database  trail.ID   `json:"database"`
	Serial    uint64     `json:"serial"`
	Time      time.Time  `json:"time"` // of that serial
	Hash      trail.Hash `json:"hash"`
	Following bool       `json:"following"`
	Follower  Follower   `json:"follower"`
	// Evidence is what tells the follower who made each commit, and EvidenceAdvice what would tell more.
	Evidence       string   `json:"evidence,omitempty"`
	EvidenceAdvice string   `json:"evidence_advice,omitempty"`
	Watches        []string `json:"watches"`
	// Unprotected names the files that match a pattern or are in an added directory, and are not areas.
	Unprotected []string               `json:"unprotected"`
	Advice      string                 `json:"advice,omitempty"`
	Areas       []Area                 `json:"areas"`
	LastDump    *Dump                  `json:"last_dump"`
	Recoverable *catalogue.Recoverable `json:"recoverable"`
	Dumps       Usage                  `json:"dumps"`
	Segments    Usage                  `json:"segments"`
	Archives    []Archive              `json:"archives"`
	OpenRuns    []Run                  `json:"open_runs"`
	// Problems fail a check. Warnings do not.
	Problems []string `json:"problems"`
	Warnings []string `json:"warnings"`

	now             time.Time
	damaged         bool
	account         health.Report
	maxLag          time.Duration
	followedSince   time.Time // when auditw --follow started, if it is there
	exclusiveRun    bool
	earlierFollower bool // it was started before an upgrade
}

// Usage is some files and their size.
type Usage struct {
	Count int   `json:"count"`
	Bytes int64 `json:"bytes"`
}

// Area is one file under audit.
type Area struct {
	Name    string         `json:"name"`
	Kind    record.Kind    `json:"kind"`
	State   control.Status `json:"state"`
	Missing bool           `json:"missing"`
	Bytes   int64          `json:"bytes"`
	Serial  uint64         `json:"serial"` // its last transaction
	Dumped  time.Time      `json:"dumped,omitzero"`

	Capture Capture `json:"capture"`
	Why     string  `json:"why,omitempty"`
	Advice  string  `json:"advice,omitempty"`
	// Lag is how long, at most, the oldest change that is not logged has waited.
	Lag    float64 `json:"lag_seconds"`
	Queued int64   `json:"queued_bytes"`
}

// Archive is how far behind an archive is.
type Archive struct {
	archive.Lag
	// Seconds is the age of the oldest thing that it lacks.
	Seconds float64 `json:"lag_seconds"`
}

// Look gathers a report from local headers alone. If thorough, it also proves the trail since the last dumps.
func Look(db *store.DB, thorough bool, now time.Time) (*Report, error) {
	if r, err := look(db, thorough, now); err != nil || len(r.Problems) == 0 {
		return r, err
	}
	// A prune may have removed files in mid-look. Holding it off every time would let monitoring starve it.
	lock, err := catalogue.Hold(db)
	if err != nil {
		return nil, err
	}
	defer lock.Release()
	return look(db, thorough, now)
}

func look(db *store.DB, thorough bool, now time.Time) (*Report, error) {
	dumps, dumpsErr := catalogue.List(db) // first, so that none is newer than the head
	c, err := db.Control()
	if err != nil {
		return nil, err
	}
	r := &Report{Root: db.Root, Database: c.Database, Serial: c.Head.Serial, Time: c.Created, Hash: c.Head.Hash,
		Watches: []string{}, Unprotected: []string{}, Areas: []Area{}, Archives: []Archive{}, OpenRuns: []Run{}, Problems: []string{}, Warnings: []string{}, now: now}
	r.exclusiveRun = slices.ContainsFunc(c.OpenRuns, func(run control.Run) bool { return run.Exclusive && db.RunAlive(run) })
	r.lookAtFollower(db, c)
	r.lookAtAreas(db, c)
	h := catalogue.History{Control: c, Dumps: dumps}
	if _, err := db.ReadControl(); err != nil {
		r.fail(fmt.Errorf("%w; run auditw to write it again from the trail", err))
	}
	r.fail(db.CheckOwner(c))
	r.fail(dumpsErr)
	if h.Trail, err = db.TrailAt(c); err != nil {
		r.fail(err)
		h.Trail = &trail.Trail{}
	}
	if c.Head.Serial > 0 {
		r.Time = point.TimeOf(h.Trail, c.Head.Serial)
	}
	r.lookAtDumps(h)
	since := r.lookAtChains(h)
	if err == nil {
		r.lookAtTrail(h, since, thorough)
	}
	r.lookAtArchives(db, h)
	r.lookAtWork(db, h)
	return r, nil
}

func (r *Report) fail(err error) {
	if err != nil {
		r.Problems, r.damaged = append(r.Problems, err.Error()), r.damaged || fault.StatusOf(err) == fault.Damaged
	}
}

func (r *Report) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

func (r *Report) failDamaged(err error) {
	if err != nil {
		r.fail(fmt.Errorf("%w; run ctlfile verify", err))
	}
}

// Check returns an error if the backups are stale or broken.
func (r *Report) Check() error {
	if len(r.Problems) == 0 {
		return nil
	}
	err := errors.New("the check failed: " + say.Count(len(r.Problems), "problem"))
	if r.damaged {
		return fault.With(fault.Damaged, err)
	}
	return err
}

func (r *Report) lookAtDumps(h catalogue.History) {
	for _, e := range h.Dumps {
		r.Dumps.Count, r.Dumps.Bytes = r.Dumps.Count+1, r.Dumps.Bytes+e.Size
		r.failDamaged(e.Err)
		if e.Err == nil {
			r.LastDump = new(dumpOf(e))
		}
	}
	for _, err := range verify.Orphans(h.Dumps) {
		r.failDamaged(err)
	}
	switch {
	case r.LastDump != nil:
	case len(h.Control.Areas) == 0:
		r.fail(errors.New("there is no dump, and no area to dump; " + discover.NoAreasAdvice(h.Control)))
	default:
		r.fail(errors.New("there is no dump; run dumpw"))
	}
}

func (r *Report) lookAtTrail(h catalogue.History, since uint64, thorough bool) {
	for _, s := range h.Trail.Segments {
		r.Segments.Count, r.Segments.Bytes = r.Segments.Count+1, r.Segments.Bytes+s.Size
	}
	start, err := h.Trail.Start()
	if err == nil && thorough {
		err = h.Trail.Seek(func(h *trail.Header) bool { return h.Serial >= since }).Prove()
	} else if err == nil {
		err = h.Trail.At(h.Control.Head.Block).Each(func(*trail.Cursor, *trail.Header) error { return nil })
	}
	r.failDamaged(err)
	if err != nil {
		return
	}
	var lacking []string
	if r.Recoverable, lacking = h.Within(record.Span{First: start.PrevSerial, Last: r.Serial}); lacking != nil && r.LastDump != nil {
		r.fail(fmt.Errorf("%s cannot be recovered: no dump of it joins the trail; run dumpw", say.Some(lacking)))
	}
}

func (r *Report) lookAtArchives(db *store.DB, h catalogue.History) {
	for _, lag := range archive.Lags(db, h.Control) {
		waited := r.now.Sub(r.oldestUnshipped(lag, h))
		r.Archives = append(r.Archives, Archive{lag, waited.Truncate(time.Millisecond).Seconds()})
		switch {
		case lag.TakenOver:
			r.fail(fmt.Errorf("this machine is no longer backed up to %s: %s", lag.Location, lag.Error))
		case lag.Error != "":
			r.fail(fmt.Errorf("shipping to the archive %s is failing: %s", lag.Location, lag.Error))
		case waited > shippingGrace+h.Control.Settings.ShipInterval:
			r.fail(fmt.Errorf("the archive %s is %s behind; run ctlfile archive sync", lag.Location, age(waited)))
		}
	}
}

func (r *Report) oldestUnshipped(lag archive.Lag, h catalogue.History) time.Time {
	times := []time.Time{r.now}
	if lag.Blocks > 0 {
		_ = h.Trail.At(lag.Block + 1).Each(func(_ *trail.Cursor, next *trail.Header) error { // damage is reported elsewhere
			times = append(times, next.Time)
			return trail.Stop
		})
	}
	for _, e := range h.Dumps {
		if !slices.Contains(lag.Dumps, e.Name) {
			continue
		}
		if info, err := os.Stat(e.Path); err == nil {
			times = append(times, info.ModTime())
		}
	}
	return slices.MinFunc(times, time.Time.Compare)
}

// lookAtWork finds what was started and not finished.
func (r *Report) lookAtWork(db *store.DB, h catalogue.History) {
	r.fail(db.CheckApplied())
	start, _ := h.Trail.Start() // damage is reported elsewhere
	for _, open := range h.Control.OpenRuns {
		run := openRun(db, open)
		if run.State == Open && run.Since < start.PrevSerial {
			continue // it was pruned
		}
		r.OpenRuns = append(r.OpenRuns, run)
		if run.State == Open {
			r.warn("run %d by %s was left open by a crash; see ctlfile list runs", run.Run, say.Word(run.User))
		}
	}
}

// age spells a length of time in its one most fitting unit.
func age(d time.Duration) string {
	switch day := 24 * time.Hour; {
	case d >= 2*day:
		return say.Count(int64(d/day), "day")
	case d >= 2*time.Hour:
		return say.Count(int64(d/time.Hour), "hour")
	case d >= 2*time.Minute:
		return say.Count(int64(d/time.Minute), "minute")
	}
	return say.Count(int64(max(d, 0)/time.Second), "second")
}
