package inspect

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/rowdiff"
	"afterlook/internal/stream/render"
)

type fileReport struct {
	Area  string      `json:"area"`
	Kind  record.Kind `json:"kind"`
	Bytes int64       `json:"bytes"`
}

type spaceReport struct {
	fileReport
	PageSize  int           `json:"page_size"`
	Pages     uint32        `json:"pages"`
	Free      int64         `json:"free_pages"`
	Overhead  int64         `json:"overhead_pages"` // pointer maps and the lock page
	Unreached int64         `json:"unreached_pages"`
	Objects   []objectUsage `json:"objects"`
}

type objectUsage struct {
	Name     string `json:"name"`
	Type     string `json:"type"`
	Table    string `json:"table"`
	Root     uint32 `json:"root"`
	Rows     int64  `json:"rows"`
	Pages    int64  `json:"pages"`
	Overflow int64  `json:"overflow_pages"`
	Bytes    int64  `json:"bytes"`
	Payload  int64  `json:"payload_bytes"`
	Unused   int64  `json:"unused_bytes"`
}

func (in *inspection) plain(size int64) error {
	if in.Page != nil {
		return fault.Usagef("%s is a %s area, and only a SQLite area has pages to decode; see its changed bytes with auditcat --pages", in.area.Name, in.area.Kind)
	} else if in.JSON {
		return json.NewEncoder(&in.out).Encode(fileReport{in.area.Name, in.area.Kind, size})
	}
	in.printf("%s: %s, %s\n", say.Escape(in.area.Name), in.area.Kind, say.Bytes(size))
	return nil
}

func (in *inspection) space(o *rowdiff.Ownership) error {
	r := in.measure(o)
	var faults []error
	for _, d := range o.Damage[:min(len(o.Damage), 20)] {
		faults = append(faults, fmt.Errorf("%w (%s)", d, o.Of(d.Page)))
	}
	if in.JSON {
		faults = append(faults, json.NewEncoder(&in.out).Encode(r))
	} else {
		in.printf("%s: %s, %s of %d bytes, %s\n\n", say.Escape(r.Area), say.Bytes(r.Bytes), say.Count(int64(r.Pages), "page"), r.PageSize, traits(o.File.Header))
		in.table(r.lines(), 2)
	}
	return errors.Join(faults...)
}

func (in *inspection) measure(o *rowdiff.Ownership) *spaceReport {
	size := int64(o.File.PageSize)
	r := &spaceReport{fileReport: fileReport{in.area.Name, in.area.Kind, int64(o.File.Pages) * size},
		PageSize: o.File.PageSize, Pages: o.File.Pages, Objects: []objectUsage{}}
	for _, u := range o.Objects {
		r.Objects = append(r.Objects, objectUsage{u.Name, u.Type, u.Table, u.Root, u.Entries, u.Pages, u.Overflow, u.Pages * size, u.Payload, u.Unused})
	}
	slices.SortStableFunc(r.Objects, func(a, b objectUsage) int { return cmp.Compare(b.Pages, a.Pages) })
	for page := range o.File.Pages {
		switch o.Of(page + 1).Role {
		case sqlitefile.FreeTrunk, sqlitefile.FreeLeaf:
			r.Free++
		case sqlitefile.PointerMap, sqlitefile.Lock:
			r.Overhead++
		case sqlitefile.Unreached:
			r.Unreached++
		}
	}
	return r
}

func (r *spaceReport) lines() [][]string {
	percent := func(part, whole int64) string { return fmt.Sprintf("%.1f%%", 100*float64(part)/float64(max(whole, 1))) }
	line := func(name, kind, rows string, pages int64) []string {
		return []string{name, kind, rows, fmt.Sprint(pages), say.Bytes(pages * int64(r.PageSize)), percent(pages, int64(r.Pages))}
	}
	lines := [][]string{{"NAME", "TYPE", "ROWS", "PAGES", "SIZE", "SHARE", "UNUSED", "OVERFLOW", "ROOT"}}
	for _, u := range r.Objects {
		kind := u.Type
		if u.Type == "index" {
			kind += " of " + u.Table
		}
		lines = append(lines, append(line(u.Name, kind, fmt.Sprint(u.Rows), u.Pages), percent(u.Unused, u.Bytes), fmt.Sprint(u.Overflow), fmt.Sprint(u.Root)))
	}
	lines = append(lines, line("free pages", "", "", r.Free))
	if r.Overhead > 0 {
		lines = append(lines, line("pointer maps, lock page", "", "", r.Overhead))
	}
	if r.Unreached > 0 {
		lines = append(lines, line("unreached pages", "", "", r.Unreached))
	}
	return lines
}

// table prints aligned columns: so many to the left, and the rest to the right.
func (in *inspection) table(lines [][]string, left int) {
	widths := make([]int, len(lines[0]))
	for _, line := range lines {
		for i := range line {
			line[i] = say.Escape(line[i])
			widths[i] = render.Widen(widths[i], line[i])
		}
	}
	for _, line := range lines {
		for i, text := range line {
			line[i] = fmt.Sprintf("%*s", widths[i], text)
			if i < left {
				line[i] = render.Pad(text, widths[i])
			}
		}
		in.printf("%s\n", strings.TrimRight(strings.Join(line, "  "), " "))
	}
}

func traits(h sqlitefile.Header) string {
	list := []string{h.Encoding.String(), "rollback journal"}
	if h.WAL {
		list[1] = "WAL"
	}
	if h.Incremental {
		list = append(list, "incremental vacuum")
	} else if h.AutoVacuum {
		list = append(list, "auto-vacuum")
	}
	if h.Reserved > 0 {
		list = append(list, fmt.Sprintf("%d bytes of each page reserved", h.Reserved))
	}
	return strings.Join(list, ", ")
}
