package status

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"afterlook/formats/record"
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

// WriteText writes the report for a person; with all, a row for each area however many they are. Its problems and warnings are for Say.
func (r *Report) WriteText(out io.Writer, all bool) error {
	var rows [][]string
	add := func(label, format string, args ...any) {
		rows = append(rows, []string{label, fmt.Sprintf(format, args...)})
	}
	add("database", "%s (%s)", r.Root, r.Database)
	rows = append(rows, r.areaRows(all)...)
	for _, pattern := range r.Watches {
		add("watching", "%s", pattern)
	}
	add("head", "%v", point.At{Serial: r.Serial, Time: r.Time})
	add("hash", "%s", r.Hash)
	add("follower", "%s", r.followerText())
	rows = slices.Concat(rows, r.grouped("capture", Area.captureText), r.grouped("advice", func(a Area) string { return a.Advice }),
		lines("advice", r.Advice), lines("evidence", r.Evidence), lines("", r.EvidenceAdvice))
	dumped, recoverable := "none", "nothing"
	if d := r.LastDump; d != nil {
		dumped = fmt.Sprintf("%s at serial %d, %s, %s ago", d.Kind, d.Serial, say.Bytes(d.Bytes), age(r.now.Sub(d.Created)))
	}
	if r.Recoverable != nil {
		recoverable = r.Recoverable.String()
	}
	rows = append(rows, []string{"last dump", dumped}, []string{"recoverable", recoverable})
	add("stored", "%s, %s; %s, %s", say.Count(r.Dumps.Count, "dump"), say.Bytes(r.Dumps.Bytes), say.Count(r.Segments.Count, "segment"), say.Bytes(r.Segments.Bytes))
	for _, a := range r.Archives {
		add("archive", "%s: %s", a.Location, a.text())
	}
	for _, run := range r.OpenRuns {
		add("open run", "%d by %s (%s), since %s: %s", run.Run, run.User, run.Program, point.Spell(run.Started), run.stateText())
	}
	return writeTable(out, rows)
}

const (
	// manyAreas is the most that are each listed unasked.
	manyAreas = 20
	// shownRows is how many rows of one kind are shown of a longer list.
	shownRows = 10
)

// lines gives each line of a text a row, with the label on the first.
func lines(label, text string) (rows [][]string) {
	for line := range strings.Lines(text) {
		rows, label = append(rows, []string{label, strings.TrimSuffix(line, "\n")}), ""
	}
	return rows
}

// areaRows lists the areas or, if they are many, sums them up and lists those that need attention.
func (r *Report) areaRows(all bool) (rows [][]string) {
	listed := r.Areas
	if !all && len(r.Areas) > manyAreas {
		var size int64
		listed = nil
		for _, a := range r.Areas {
			size += a.Bytes
			if a.Capture == Off || a.Capture == Failing || a.behind() {
				listed = append(listed, a)
			}
		}
		text := fmt.Sprintf("%d, %s", len(r.Areas), say.Bytes(size))
		if len(listed) > 0 {
			text += fmt.Sprintf("; %d off, failing or behind", len(listed))
		}
		rows, listed = lines("areas", text+"; --all lists each"), listed[:min(len(listed), shownRows)]
	}
	for _, a := range listed {
		text := fmt.Sprintf("%s: %s, %s, %s", a.Name, a.Kind, say.Bytes(a.Bytes), a.State)
		if a.Missing {
			text += ", missing"
		} else if a.behind() {
			text += ", up to " + age(a.lag()) + " behind"
		}
		if a.behind() && a.Queued > 0 {
			text += ", " + say.Bytes(a.Queued) + " queued"
		}
		rows = append(rows, []string{"area", text})
	}
	return rows
}

// behind reports whether an area lags by more than a working follower's would.
func (a Area) behind() bool { return a.Lag >= 1 }

// grouped gives a row to each text that some areas have, and not to each area.
func (r *Report) grouped(label string, textOf func(Area) string) (rows [][]string) {
	var texts []string
	areas := map[string][]string{}
	for _, a := range r.Areas {
		text := textOf(a)
		if text != "" && areas[text] == nil {
			texts = append(texts, text)
		}
		areas[text] = append(areas[text], a.Name)
	}
	for i, text := range texts {
		if i == shownRows {
			return append(rows, []string{label, fmt.Sprintf("and %d more; see --json", len(texts)-i)})
		}
		names := strings.Join(areas[text], ", ")
		if len(areas[text]) > 3 {
			names = say.Count(len(areas[text]), "area")
		}
		rows = append(rows, lines(label, names+": "+text)...)
	}
	return rows
}

func (a Area) captureText() string {
	text := strings.ReplaceAll(string(a.Capture), "-", " ")
	if a.Why != "" {
		text += ": " + a.Why
	}
	return text
}

// followerText claims each commit only if that is true of every database.
func (r *Report) followerText() string {
	if r.Follower != Working {
		return string(r.Follower)
	}
	if r.Advice == "" && !slices.ContainsFunc(r.Areas, func(a Area) bool {
		return a.Capture == Failing || (a.Capture == Merged || a.Advice != "") && a.Kind == record.SQLite || a.behind()
	}) {
		return "capturing each commit"
	}
	return "running"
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
