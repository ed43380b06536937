package render

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/store/point"
)

const (
	groupsShown = 12 // unless all are asked for
	barWidth    = 40
	widestName  = 60 // a longer one does not push the other lines out
)

// page is the text as it is put together.
type page struct {
	strings.Builder
	Options
}

func (r *report) text(o Options) string {
	p := &page{Options: o}
	r.totals(p)
	if r.Transactions == 0 {
		return p.String()
	}
	severalAreas := slices.ContainsFunc(r.Tables, func(g *group) bool { return g.Area != r.Tables[0].Area })
	p.groups("user", r.Users, false)
	p.groups("program", r.Programs, false)
	if r.knowsProcesses() {
		p.groups("process", r.Processes, false)
	}
	p.groups("table", r.Tables, severalAreas)
	p.groups("operation", r.Operations, false)
	r.largest(p)
	r.chart(p)
	return p.String()
}

func (r *report) knowsProcesses() bool {
	return slices.ContainsFunc(r.Processes, func(g *group) bool { return g.PIDs != nil })
}

func (r *report) totals(p *page) {
	if !r.Complete {
		p.WriteString("The stream is not whole; this is what could be read.\n")
	}
	parts := []string{say.Count(r.Transactions, "transaction"), say.Count(r.Rows, "row")}
	if r.SchemaChanges > 0 {
		parts = append(parts, say.Count(r.SchemaChanges, "schema change"))
	}
	if r.Merged > 0 {
		parts = append(parts, fmt.Sprint(r.Merged, " merged"))
	}
	if r.Shared > 0 {
		parts = append(parts, fmt.Sprint(r.Shared, " shared (may be another process's)"))
	}
	if r.Gaps > 0 {
		parts = append(parts, say.Count(r.Gaps, "gap"))
	}
	p.WriteString(strings.Join(parts, ", "))
	if r.LastSerial > 0 && r.FirstSerial == r.LastSerial {
		fmt.Fprintf(p, "; serial %d", r.LastSerial)
	} else if r.LastSerial > 0 {
		fmt.Fprintf(p, "; serials %v", record.Span{First: r.FirstSerial, Last: r.LastSerial})
	}
	if !r.FirstTime.IsZero() {
		fmt.Fprintf(p, "\nfrom %s to %s", point.Spell(r.FirstTime), point.Spell(r.LastTime))
	}
	p.WriteByte('\n')
}

// table writes rows under a heading. Each letter of align is l or r, for a column.
func (p *page) table(align string, rows [][]string) {
	widths := make([]int, len(align))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], min(columns(cell), widestName))
		}
	}
	p.WriteByte('\n')
	for n, row := range rows {
		for i, cell := range row {
			if align[i] == 'l' {
				row[i] = Pad(cell, widths[i])
			} else {
				row[i] = fmt.Sprintf("%*s", widths[i], cell)
			}
		}
		line := strings.TrimRight(strings.Join(row, "  "), " ")
		if n == 0 {
			line = palette(p.Color).in(bold, line)
		}
		p.WriteString(line + "\n")
	}
}

func shownName(s string) string { return cmp.Or(say.Escape(s), "(unknown)") }

func (p *page) groups(title string, list []*group, withArea bool) {
	if len(list) == 0 {
		return
	}
	rows := [][]string{{title, "transactions", "rows", "inserts", "updates", "deletes"}}
	for i, g := range list {
		if i == groupsShown && !p.Full {
			rows = append(rows, []string{fmt.Sprintf("(%d more; see --full)", len(list)-i)})
			break
		}
		label := cmp.Or(g.Name, g.Area)
		if withArea && g.Name != "" && g.Area != "" {
			label = g.Area + ":" + g.Name
		}
		row := []string{shownName(label), fmt.Sprint(g.Transactions), fmt.Sprint(g.Rows), fmt.Sprint(g.Inserts), fmt.Sprint(g.Updates), fmt.Sprint(g.Deletes)}
		if title == "operation" {
			row, rows[0] = row[:3], rows[0][:3]
		}
		if remarks := g.remarks(); remarks != "" {
			row = append(row, remarks)
		}
		rows = append(rows, row)
	}
	p.table("lrrrrrl", rows)
}

// remarks says what a group's name leaves out.
func (g *group) remarks() string {
	const pidsShown = 3
	var pids, shared string
	if n := len(g.PIDs); n > 0 {
		pids = "pid " + strings.Trim(fmt.Sprint(g.PIDs[:min(n, pidsShown)]), "[]")
	}
	if len(g.PIDs) > pidsShown {
		pids += " …"
	}
	if g.Shared > 0 {
		shared = fmt.Sprint(g.Shared, " shared")
	}
	return say.Escape(strings.Join(slices.DeleteFunc([]string{pids, g.User, g.Unit, shared}, func(s string) bool { return s == "" }), ", "))
}

func (r *report) largest(p *page) {
	rows := [][]string{{"largest", "rows", "time", "user", "program", "area"}}
	if r.knowsProcesses() {
		rows[0] = append(rows[0], "process")
	}
	for _, t := range r.Largest {
		when := ""
		if !t.Time.IsZero() {
			when = point.Spell(t.Time)
		}
		user := shownName(t.User)
		if t.Shared {
			user += " (shared)"
		}
		rows = append(rows, []string{fmt.Sprint("serial ", t.Serial), fmt.Sprint(t.Rows), when, user, shownName(t.Program), say.Escape(t.Area), say.Escape(t.Process.String())})
	}
	p.table("lrlllll", rows)
}

func (r *report) chart(p *page) {
	if len(r.Histogram) == 0 {
		return
	}
	size := func(b bar) int64 { return b.Rows }
	if r.Rows == 0 {
		size = func(b bar) int64 { return b.Transactions }
	}
	most := size(slices.MaxFunc(r.Histogram, func(a, b bar) int { return cmp.Compare(size(a), size(b)) }))
	layout, each := "2006-01-02 15:04:05", say.Count(r.Interval, "second")
	switch {
	case r.Interval >= day:
		layout, each = "2006-01-02", say.Count(r.Interval/day, "day")
	case r.Interval >= 3600:
		layout, each = "2006-01-02 15:04", say.Count(r.Interval/3600, "hour")
	case r.Interval >= 60:
		layout, each = "2006-01-02 15:04", say.Count(r.Interval/60, "minute")
	}
	if first, last := r.Histogram[0].Start, r.Histogram[len(r.Histogram)-1].Start; r.Interval < day && first.Format("Z07:00") != last.Format("Z07:00") {
		layout += "Z07:00"
	}
	rows := [][]string{{"every " + each, "transactions", "rows"}}
	for _, b := range r.Histogram {
		rows = append(rows, []string{b.Start.Format(layout), fmt.Sprint(b.Transactions), fmt.Sprint(b.Rows), drawBar(size(b), most)})
	}
	p.table("lrrl", rows)
}

// drawBar draws in eighths of a character, rounding up so that no change is invisible.
func drawBar(size, most int64) string {
	if size == 0 {
		return ""
	}
	eighths := (size*barWidth*8 + most - 1) / most
	return strings.Repeat("█", int(eighths/8)) + [...]string{"", "▏", "▎", "▍", "▌", "▋", "▊", "▉"}[eighths%8]
}
