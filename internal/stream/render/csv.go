package render

import (
	"bufio"
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
)

// csv writes a line for each changed column; or, for the rows of a dump, each
// table as it is. It quotes for itself, because encoding/csv cannot tell an
// empty string from NULL.
type csv struct {
	out     *bufio.Writer
	tables  bool
	table   string // the last table written, and its columns
	columns []string
	begin   record.Record
	author  string // the last cells of each of the transaction's lines
	say     *say.Reporter
}

func newCSV(report *say.Reporter, out *bufio.Writer, header *record.Header) *csv {
	c := &csv{say: report, out: out, author: authorCells(&record.Label{}), tables: header.Source == record.FromDump}
	if !c.tables {
		c.line("serial,time,user,program,area,table,op,key,column,before,after,attribution,process,pid,login,unit")
	}
	return c
}

func (c *csv) finish(bool)          {}
func (c *csv) line(cells ...string) { fmt.Fprintln(c.out, strings.Join(cells, ",")) }

func (c *csv) write(rec *record.Record) error {
	switch {
	case rec.Type == record.TypeBegin:
		c.begin = record.Record{Serial: rec.Serial, Time: rec.Time, Label: rec.Label}
		c.author = authorCells(&rec.Label)
		if rec.Kind == record.File && !c.tables { // it will have no rows to tell of it
			c.line(c.lead(rec, "bytes"), "", "", "", "", c.author)
		}
	case c.tables && rec.Type == record.TypeRow:
		c.tableRow(rec)
	case c.tables && rec.Type == record.TypeGap:
		c.say.Warn("rows of %s are missing: %s", TableOf(rec), rec.Reason)
	case c.tables:
	case rec.Type == record.TypeRow:
		c.change(rec)
	case rec.Type == record.TypeSchema:
		c.line(c.lead(rec, string(rec.Op)), cell(rec.Name), "", cell(rec.BeforeSQL), cell(rec.AfterSQL), c.author)
	case rec.Type == record.TypeGap:
		c.line(c.lead(rec, "gap"), "", "", "", cell(rec.Reason), c.author)
	}
	return nil
}

// lead is the cells up to the operation.
func (c *csv) lead(rec *record.Record, op string) string {
	var serial, when string
	if c.begin.Serial != 0 {
		serial = strconv.FormatUint(c.begin.Serial, 10)
	}
	if !c.begin.Time.IsZero() {
		when = record.FormatTime(c.begin.Time)
	}
	return strings.Join([]string{serial, when, cell(c.begin.User), cell(c.begin.Program), cell(rec.Area), cell(rec.Table), cell(op)}, ",")
}

// authorCells say how the user is known, and which process it was. Those of an unknown process are empty.
func authorCells(l *record.Label) string {
	p, pid := cmp.Or(l.Process, &record.Process{}), ""
	if l.Process != nil {
		pid = strconv.Itoa(p.PID)
	}
	return strings.Join([]string{cell(string(l.Attribution)), cell(p.Command), pid, cell(p.User), cell(p.Unit)}, ",")
}

func (c *csv) change(rec *record.Record) {
	lead, key := c.lead(rec, string(rec.Op)), cell(spelling{full: true}.key(rec.Key))
	changed := rec.Changed()
	if len(changed) == 0 {
		changed = []string{""}
	}
	for _, name := range changed {
		before, _ := rec.Before.Get(name)
		after, _ := rec.After.Get(name)
		c.line(lead, key, cell(name), valueCell(before), valueCell(after), c.author)
	}
}

func (c *csv) tableRow(rec *record.Record) {
	table, cells := rec.Area+"\x00"+rec.Table, make([]string, len(rec.After))
	if table != c.table || !slices.EqualFunc(c.columns, rec.After, func(name string, col record.Column) bool { return name == col.Name }) {
		if c.table != "" {
			c.line()
		}
		c.table, c.columns = table, c.columns[:0]
		for i, col := range rec.After {
			c.columns, cells[i] = append(c.columns, col.Name), cell(col.Name)
		}
		c.line(cells...)
	}
	for i, col := range rec.After {
		cells[i] = valueCell(col.Value)
	}
	c.line(cells...)
}

func valueCell(v record.Value) string {
	switch {
	case v.Class == record.Null:
		return ""
	case v.Class == record.Text && len(v.Bytes) == 0:
		return `""`
	case v.Class == record.Text || v.Class == record.JSON:
		return cell(string(v.Bytes))
	}
	return spelling{full: true}.value(v, 0)
}

// negative is text that a spreadsheet reads as the number that it is. Every value of a CSV area is text.
var negative = regexp.MustCompile(`^-\d+([.,]\d+)?$`)

// cell spells text so that neither a spreadsheet nor a terminal acts on it.
func cell(s string) string {
	first, _ := utf8.DecodeRuneInString(strings.TrimLeftFunc(s, unicode.IsSpace))
	if strings.ContainsRune("=+-@＝＋－＠", first) && !negative.MatchString(s) || strings.HasPrefix(s, "\t") || strings.HasPrefix(s, "\r") {
		s = "'" + s
	}
	var b strings.Builder
	for {
		at := strings.IndexAny(s, "\t\r\n")
		if at < 0 {
			break
		}
		b.WriteString(say.Escape(s[:at]) + s[at:at+1])
		s = s[at+1:]
	}
	if s = b.String() + say.Escape(s); strings.ContainsAny(s, "\",;\t\r\n") {
		return `"` + strings.ReplaceAll(s, `"`, `""`) + `"`
	}
	return s
}
