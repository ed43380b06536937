package render

import (
	"maps"
	"slices"
	"time"
)

const (
	mostBars    = 24
	mostBuckets = 4096 // kept while counting
	day         = 24 * 60 * 60
)

// widths are the seconds that a bar may cover. Each divides the next, so that buckets merge exactly.
var widths = []int64{1, 5, 15, 60, 300, 900, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600, day, 2 * day}

// bar is the changes in one interval.
type bar struct {
	Start time.Time `json:"start"`
	counts
}

// timeline counts changes both ways, since it is not known beforehand how long a bar will be. Long bars
// go by the local clock, so that days start at midnight; short ones cannot, because the clocks may be put back.
type timeline struct{ elapsed, clock histogram }

func (l *timeline) add(t time.Time, c counts) {
	_, offset := t.Local().Zone()
	if l.elapsed.buckets == nil {
		l.elapsed, l.clock = histogram{buckets: map[int64]counts{}, offset: int64(offset)}, histogram{buckets: map[int64]counts{}}
	}
	l.elapsed.add(t.Unix()+l.elapsed.offset, c)
	l.clock.add(t.Unix()+int64(offset), c)
}

// bars returns the bars, empty ones included, and the seconds that each covers.
func (l *timeline) bars() ([]bar, int64) {
	bars, width := l.elapsed.bars(func(second int64) time.Time { return time.Unix(second-l.elapsed.offset, 0) })
	if width <= 3600 {
		return bars, width
	}
	return l.clock.bars(func(second int64) time.Time {
		t := time.Unix(second, 0).UTC()
		return time.Date(t.Year(), t.Month(), t.Day(), t.Hour(), t.Minute(), t.Second(), 0, time.Local)
	})
}

// histogram counts changes over a stretch of seconds, in buckets that widen as it grows.
type histogram struct {
	offset  int64 // from UTC, so that bars start on the local hour
	level   int
	buckets map[int64]counts
}

func (h *histogram) width() int64 {
	last := len(widths) - 1
	return widths[min(h.level, last)] << max(h.level-last, 0)
}

func (h *histogram) put(second int64, c counts) {
	width := h.width()
	start := second - (second%width+width)%width
	c.add(h.buckets[start])
	h.buckets[start] = c
}

func (h *histogram) add(second int64, c counts) {
	h.put(second, c)
	if len(h.buckets) > mostBuckets {
		h.coarsen()
	}
}

func (h *histogram) coarsen() {
	old := h.buckets
	h.level, h.buckets = h.level+1, map[int64]counts{}
	for start, c := range old {
		h.put(start, c)
	}
}

func (h *histogram) bars(timeOf func(second int64) time.Time) ([]bar, int64) {
	bars := []bar{}
	for ; len(h.buckets) > 0; h.coarsen() {
		starts := slices.Sorted(maps.Keys(h.buckets))
		first, last := starts[0], starts[len(starts)-1]
		if (last-first)/h.width() >= mostBars {
			continue
		}
		for start := first; start <= last; start += h.width() {
			bars = append(bars, bar{timeOf(start), h.buckets[start]})
		}
		return bars, h.width()
	}
	return bars, 0
}
