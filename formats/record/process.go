package record

import (
	"fmt"
	"strings"
)

// Process is the operating system's process that made a transaction. A begin
// has one only where that was proved. Records may share one, so do not change it.
type Process struct {
	PID     int    `json:"pid"`
	User    string `json:"user,omitempty"`    // the login user behind sudo if there is one, else the owner
	Command string `json:"command,omitempty"` // the program, with its script and subcommand
	Unit    string `json:"unit,omitempty"`    // its systemd unit or container
}

// String spells the process for people, as "python3 manage.py purge (pid 812, alice, cron.service)".
// It is empty for nil. The process chose its own command, so escape the result for a terminal.
func (p *Process) String() string {
	if p == nil {
		return ""
	}
	details := fmt.Sprintf("pid %d", p.PID)
	for _, detail := range []string{p.User, p.Unit} {
		if detail != "" {
			details += ", " + detail
		}
	}
	return strings.TrimPrefix(p.Command+" ("+details+")", " ")
}

func (e *Encoder) process(p *Process) {
	if p == nil {
		return
	}
	e.key("process").object(4)
	e.string("pid")
	e.int(int64(p.PID))
	e.string("user")
	e.string(p.User)
	e.string("command")
	e.string(p.Command)
	e.string("unit")
	e.string(p.Unit)
}

func (d *decoder) process() *Process {
	if d.null() {
		return nil
	}
	var p Process
	for n := d.fields(); n > 0 && d.err == nil; n-- {
		switch string(d.text()) {
		case "pid":
			p.PID = int(d.uint())
		case "user":
			p.User = d.string("")
		case "command":
			p.Command = d.string("")
		case "unit":
			p.Unit = d.string("")
		default:
			d.skip()
		}
	}
	return &p
}
