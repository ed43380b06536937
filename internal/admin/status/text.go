package status

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"afterlook/internal/base/say"
	"afterlook/internal/store/point"
	"afterlook/internal/stream/render"
)

// writeTable aligns rows of cells, which may hold any text.
func writeTable(out io.Writer, rows [][]string) error {
	var widths []int
	for _, row := range rows {
		for i := range row {
			row[i] = say.Escape(row[i])
			if i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = render.Widen(widths[i], row[i])
		}
	}
	for _, row := range rows {
		for i := range row {
			row[i] = render.Pad(row[i], widths[i])
		}
		if _, err := fmt.Fprintln(out, strings.TrimRight(strings.Join(row, "  "), " ")); err != nil {
			return err
		}
	}
	return nil
}

func writeJSON[T any](out io.Writer, value T) error {
	enc := json.NewEncoder(out)
	enc.SetEscapeHTML(false)
	enc.SetIndent("", "  ")
	return enc.Encode(value)
}

// WriteJSON writes the report as one object.
func (r *Report) WriteJSON(out io.Writer) error { return writeJSON(out, r) }

// WriteText writes the report for a person. Its problems and warnings are for Say.
func (r *Report) WriteText(out io.Writer) error {
	var rows [][]string
	add := func(label, format string, args ...any) {
		rows = append(rows, []string{label, fmt.Sprintf(format, args...)})
	}
	add("database", "%s (%s)", r.Root, r.Database)
	for _, a := range r.Areas {
		state := string(a.State)
		if a.Missing {
			state += ", missing"
		}
		add("area", "%s: %s, %s, %s", a.Name, a.Kind, say.Bytes(a.Bytes), state)
	}
	add("head", "%v", point.At{Serial: r.Serial, Time: r.Time})
	add("hash", "%s", r.Hash)
	follower, dumped, recoverable := "none", "none", "nothing"
	if r.Following {
		follower = "capturing each commit"
	}
	if d := r.LastDump; d != nil {
		dumped = fmt.Sprintf("%s at serial %d, %s, %s ago", d.Kind, d.Serial, say.Bytes(d.Bytes), age(r.now.Sub(d.Created)))
	}
	if r.Recoverable != nil {
		recoverable = r.Recoverable.String()
	}
	rows = append(rows, []string{"follower", follower}, []string{"last dump", dumped}, []string{"recoverable", recoverable})
	add("stored", "%s, %s; %s, %s", say.Count(r.Dumps.Count, "dump"), say.Bytes(r.Dumps.Bytes), say.Count(r.Segments.Count, "segment"), say.Bytes(r.Segments.Bytes))
	for _, a := range r.Archives {
		add("archive", "%s: %s", a.Location, a.text())
	}
	for _, run := range r.OpenRuns {
		add("open run", "%d by %s (%s), since %s: %s", run.Run, run.User, run.Program, point.Spell(run.Started), run.stateText())
	}
	return writeTable(out, rows)
}

func (a Archive) text() string {
	text := "up to date"
	if a.Behind() {
		text = fmt.Sprintf("%s behind, lacking %s and %s", age(time.Duration(a.Seconds*float64(time.Second))),
			say.Count(a.Serials, "serial"), say.Count(len(a.Dumps), "dump"))
	}
	if a.Error != "" {
		text += "; failing since " + point.Spell(a.Failing)
	}
	return text
}

// Say says the warnings and the problems.
func (r *Report) Say(report *say.Reporter) {
	for _, text := range slices.Concat(r.Warnings, r.Problems) {
		report.Warn("%s", text)
	}
}
