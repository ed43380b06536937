package witness

import (
	"errors"
	"syscall"
	"time"

	"afterlook/formats/record"
)

const (
	// recheckAfter is how long a process is taken to be the same, unless it may have opened a file since.
	recheckAfter = time.Second
	// reuseAfter is how long it takes, at the least, for a pid to be given out again.
	reuseAfter   = 2 * time.Second
	maxProcesses = 4096
	// maxGenerations bounds the walk to a process's ancestors.
	maxGenerations = 256
	// smallestPage is the least that a commit writes in one call.
	smallestPage = 512
)

// process is a program that some process was running. Its exported fields never change.
type process struct {
	record.Process
	// Ancestors are its own pid, its parent's and so on. They are nil if it had gone before we could look.
	Ancestors []int `json:"ancestors"`

	image   string // differs once the pid stands for another process or program
	checked time.Time
	activity
}

// activity is when a process was last found to have done something.
type activity struct {
	firstSampled, sampled time.Time
	wrote, forked, reaped time.Time
	counters
}

// counters are what the system has counted for a process.
type counters struct {
	written     int64
	children    string
	childFaults string // of the children that it has waited for
}

// sample brings the process's activity up to date, and reports whether it is still there to be asked.
func (p *process) sample() bool {
	now, ok := countersOf(p.PID, p.image)
	if !ok {
		return false
	}
	p.sampled = time.Now()
	if p.firstSampled.IsZero() {
		p.firstSampled, p.childFaults = p.sampled, "0"
	}
	if now.written >= p.written+smallestPage {
		p.wrote = p.sampled
	}
	if now.children != p.children {
		p.forked = p.sampled
	}
	if now.childFaults != p.childFaults {
		p.reaped = p.sampled
	}
	p.counters = now
	return true
}

// processes remembers descriptions by pid, or by the id of a thread.
type processes map[int]*process

// get describes a process. To write to a file, a new process or program must open it, so a
// description from after the file's last opening holds. One that has just gone keeps its description.
func (c processes) get(pid int, opened time.Time) *process {
	p := c[pid]
	mayBeNew := p == nil || !p.checked.After(opened)
	if !mayBeNew && time.Since(p.checked) < recheckAfter {
		return p
	}
	image, alive := imageOf(pid)
	switch {
	case p != nil && image == p.image:
	case p != nil && !alive && (!mayBeNew || time.Since(p.checked) < reuseAfter):
		return p
	default:
		if len(c) >= maxProcesses {
			clear(c)
		}
		p = describe(pid)
		p.image, c[pid] = image, p
	}
	p.checked = time.Now()
	return p
}

func isAlive(pid int) bool { return !errors.Is(syscall.Kill(pid, 0), syscall.ESRCH) }
