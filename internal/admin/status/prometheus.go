package status

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
)

var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func label(name, value string) string {
	return fmt.Sprintf(`%s="%s"`, name, labelEscaper.Replace(strings.ToValidUTF8(value, "\uFFFD")))
}

// gauges builds Prometheus's text form. Every sample names its database, so that one machine can serve several.
type gauges struct {
	strings.Builder
	root, name string
}

// start begins a gauge, whose samples must follow it without a break.
func (g *gauges) start(name, help string) {
	g.name = "afterlook_" + name
	fmt.Fprintf(g, "# HELP %s %s\n# TYPE %[1]s gauge\n", g.name, help)
}

func (g *gauges) sample(value float64, labels ...string) {
	fmt.Fprintf(g, "%s{%s} %s\n", g.name, strings.Join(append([]string{g.root}, labels...), ","), strconv.FormatFloat(value, 'f', -1, 64))
}

func (g *gauges) one(name, help string, value float64) {
	g.start(name, help)
	g.sample(value)
}

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}

func seconds(t time.Time) float64 {
	if t.IsZero() {
		return 0
	}
	return float64(t.UnixMilli()) / 1000
}

// WritePrometheus writes the report as node_exporter's textfile collector reads it.
func (r *Report) WritePrometheus(out io.Writer) error {
	g := &gauges{root: label("root", r.Root)}
	g.one("healthy", "Whether there is no problem with the backups.", flag(len(r.Problems) == 0))
	g.one("status_timestamp_seconds", "When these figures were taken.", seconds(r.now))
	g.one("head_serial", "The last transaction in the trail.", float64(r.Serial))
	g.one("head_timestamp_seconds", "When that transaction was captured.", seconds(r.Time))
	g.one("following", "Whether a follower is running and responsive.", flag(r.Following))
	var dumped time.Time
	if r.LastDump != nil {
		dumped = r.LastDump.Created
	}
	g.one("last_dump_timestamp_seconds", "When the newest dump was begun; 0 if there is none.", seconds(dumped))
	g.one("recoverable", "Whether every area can be rebuilt at the head.", flag(r.Recoverable != nil))
	if r.Recoverable != nil {
		g.one("recoverable_first_serial", "The earliest serial that can be rebuilt.", float64(r.Recoverable.First))
	}
	g.one("dumps", "Dumps in the catalogue.", float64(r.Dumps.Count))
	g.one("dumps_bytes", "Size of the dumps.", float64(r.Dumps.Bytes))
	g.one("trail_bytes", "Size of the trail.", float64(r.Segments.Bytes))
	g.one("open_runs", "Runs that have started and not finished.", float64(len(r.OpenRuns)))
	g.one("unprotected_files", "Files that match a watched pattern or are in an added directory, and are not areas.", float64(len(r.Unprotected)))
	perArea := func(name, help string, value func(Area) float64) {
		g.start("area_"+name, help)
		for _, a := range r.Areas {
			g.sample(value(a), label("area", a.Name))
		}
	}
	perArea("up", "Whether an area is there and is being logged.", func(a Area) float64 { return flag(a.Capture == EachCommit || a.Capture == Merged) })
	perArea("each_commit", "Whether each of an area's commits is being logged singly.", func(a Area) float64 { return flag(a.Capture == EachCommit) })
	perArea("lag_seconds", "How long, at most, an area's oldest change that is not logged has waited.", func(a Area) float64 { return a.Lag })
	perArea("queued_bytes", "Size of an area's commits that wait to be logged.", func(a Area) float64 { return float64(a.Queued) })
	perArchive := func(name, help string, value func(Archive) float64) {
		g.start("archive_"+name, help)
		for _, a := range r.Archives {
			g.sample(value(a), label("archive", a.Location))
		}
	}
	perArchive("lag_seconds", "Age of the oldest thing that an archive lacks.", func(a Archive) float64 { return a.Seconds })
	perArchive("lag_serials", "Transactions that an archive lacks.", func(a Archive) float64 { return float64(a.Serials) })
	perArchive("lag_dumps", "Dumps that an archive lacks.", func(a Archive) float64 { return float64(len(a.Dumps)) })
	perArchive("failing", "Whether the last try at shipping to an archive failed.", func(a Archive) float64 { return flag(a.Error != "") })
	_, err := io.WriteString(out, g.String())
	return err
}
