package position

import (
	"cmp"
	"slices"
	"sort"
	"strings"

	"afterlook/formats/record"
)

// Spans is a set of serials: spans in ascending order that do not touch.
type Spans []record.Span

// from returns the index of the first span that ends at or after serial.
func (s Spans) from(serial uint64) int {
	return sort.Search(len(s), func(i int) bool { return s[i].Last >= serial })
}

// Contains reports whether serial is in the set.
func (s Spans) Contains(serial uint64) bool {
	i := s.from(serial)
	return i < len(s) && s[i].Contains(serial)
}

// With returns the set with a span added. Like append, it may reuse the set's memory.
func (s Spans) With(span record.Span) Spans {
	if span.First > span.Last {
		return s
	}
	first := s.from(max(span.First, 1) - 1)
	end := first
	for ; end < len(s) && max(s[end].First, 1)-1 <= span.Last; end++ {
		span = record.Span{First: min(span.First, s[end].First), Last: max(span.Last, s[end].Last)}
	}
	return slices.Replace(s, first, end, span)
}

// Without returns the set with a span taken out. Like append, it may reuse the set's memory.
func (s Spans) Without(span record.Span) Spans {
	if span.First > span.Last {
		return s
	}
	var kept Spans
	first := s.from(span.First)
	end := first
	for ; end < len(s) && s[end].First <= span.Last; end++ {
		if s[end].First < span.First {
			kept = append(kept, record.Span{First: s[end].First, Last: span.First - 1})
		}
		if s[end].Last > span.Last {
			kept = append(kept, record.Span{First: span.Last + 1, Last: s[end].Last})
		}
	}
	return slices.Replace(s, first, end, kept...)
}

// Union returns the set with all of another added. Like append, it may reuse the set's memory.
func (s Spans) Union(other Spans) Spans {
	if len(other) == 1 {
		return s.With(other[0])
	}
	return Sorted(slices.Concat(s, other))
}

// Sorted returns the set of spans that are in any order, and may overlap. It reorders them.
func Sorted(spans []record.Span) (set Spans) {
	slices.SortFunc(spans, func(a, b record.Span) int { return cmp.Compare(a.First, b.First) })
	for _, span := range spans {
		set = set.With(span)
	}
	return set
}

// Minus returns a new set of the serials that are not in another.
func (s Spans) Minus(other Spans) (rest Spans) {
	for _, span := range s {
		rest = append(rest, span)
		for _, cut := range other[other.from(span.First):] {
			if cut.First > span.Last {
				break
			}
			rest = rest.Without(cut)
		}
	}
	return rest
}

// Within returns a new set of the serials that are also in another.
func (s Spans) Within(other Spans) Spans { return s.Minus(s.Minus(other)) }

// Count is the number of serials.
func (s Spans) Count() (n int64) {
	for _, span := range s {
		n += int64(span.Last - span.First + 1)
	}
	return n
}

// String spells the set as auditfilter --serial takes it.
func (s Spans) String() string {
	words := make([]string, len(s))
	for i, span := range s {
		words[i] = span.String()
	}
	return strings.Join(words, ",")
}
