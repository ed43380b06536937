package filter

import (
	"strconv"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
)

// matchProcess tests a begin against --process and --login, given whether it meets the other flags.
func (s *selector) matchProcess(begin *record.Record, others bool) bool {
	var p record.Process
	if begin.Process != nil {
		p = *begin.Process
	}
	// The pid is tested apart, so that the names in the stream stay few however many processes there were.
	process := s.processes.allow([]byte(strings.TrimSpace(p.Command + " " + p.Unit)))
	for i, want := range s.processes.wanted {
		if begin.Process != nil && (isPID(want) && want == strconv.Itoa(p.PID) || strings.HasSuffix(want, ")") && want == p.String()) {
			process, s.processes.met[i] = true, true
		}
	}
	matches := s.logins.allow([]byte(p.User)) && process && others
	if others && begin.Action == "" {
		s.unnamed.note(begin, matches)
	}
	return matches
}

func isPID(text string) bool { return strings.Trim(text, "0123456789") == "" }

// processMatches tests a process's command and unit. Empty text is for an unknown process, and digits are only a pid.
func processMatches(want, name string) bool {
	return want == name && want == "" || !isPID(want) && strings.Contains(name, want)
}

// unnamed counts the transactions with no known process that lie among those of the selected one.
type unnamed struct {
	selected        record.Span
	among, trailing int64
}

func (u *unnamed) note(begin *record.Record, selected bool) {
	switch {
	case selected && u.selected.Last == 0:
		u.selected = record.Span{First: begin.Serial, Last: begin.Serial}
	case selected:
		u.selected = record.Span{First: min(u.selected.First, begin.Serial), Last: max(u.selected.Last, begin.Serial)}
		u.among, u.trailing = u.among+u.trailing, 0
	case begin.Process == nil && u.selected.Last > 0:
		u.trailing++
	}
}

func (u *unnamed) report(report *say.Reporter) {
	if u.among > 0 {
		report.Warn("the process is unknown for %s among serials %v, which may be from the same one; see them with auditfilter --process '' --serial %[2]v",
			say.Count(u.among, "transaction"), u.selected)
	}
}
