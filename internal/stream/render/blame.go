package render

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store/point"
)

// BlamedRow says who last set each of a row's values, or who deleted it.
type BlamedRow struct {
	Area, Table string
	Key         record.Row
	Cells       []BlamedCell
	DeletedBy   *record.Record // a begin
}

// BlamedCell is a value, and the begin of the transaction that set it.
type BlamedCell struct {
	record.Column
	SetBy *record.Record
}

// Blame writes the report of auditfilter --blame.
type Blame struct {
	Options
	out *bufio.Writer

	deleted      int64 // rows that JSON and CSV have no line for
	firstDeleted string
}

// StartBlame starts a report on out.
func (o Options) StartBlame(out io.Writer) (*Blame, error) {
	b := &Blame{Options: o, out: bufio.NewWriterSize(out, bufferSize)}
	switch {
	case o.Format != Text && o.Format != JSON && o.Format != CSV || o.Pages:
		return nil, fault.Usagef("--blame is a report on rows, and not a stream; use --format text, json or csv, without --pages")
	case o.Format == CSV:
		fmt.Fprintln(b.out, "area,table,key,column,value,serial,time,user,program,attribution,process,pid,login,unit")
	}
	return b, nil
}

// Write adds a row.
func (b *Blame) Write(row *BlamedRow) error {
	if b.Format == Text {
		b.text(row)
	} else if row.DeletedBy != nil {
		if b.deleted++; b.deleted == 1 {
			b.firstDeleted = fmt.Sprintf("%s %s: %s", cmp.Or(row.Table, row.Area), Row(row.Key), author(row.DeletedBy))
		}
	}
	for _, c := range row.Cells {
		switch by := c.SetBy; b.Format {
		case JSON:
			b.json(row, c)
		case CSV:
			fmt.Fprintln(b.out, strings.Join([]string{cell(row.Area), cell(row.Table), cell(spelling{full: true}.key(row.Key)), cell(c.Name), valueCell(c.Value),
				strconv.FormatUint(by.Serial, 10), timeOf(by), cell(by.User), cell(by.Program), authorCells(&by.Label)}, ","))
		}
	}
	_, err := b.out.Write(nil)
	return err
}

func timeOf(begin *record.Record) string {
	if begin.Time.IsZero() {
		return ""
	}
	return record.FormatTime(begin.Time)
}

func (b *Blame) json(row *BlamedRow, c BlamedCell) {
	line, by := b.out.AvailableBuffer(), c.SetBy
	separator := byte('{')
	field := func(name string, v record.Value) {
		line = v.AppendJSON(append(record.TextValue(name).AppendJSON(append(line, separator)), ':'))
		separator = ','
	}
	object := func(name string, columns record.Row) {
		line, separator = fmt.Appendf(line, ",%q:", name), '{'
		for _, c := range columns {
			field(c.Name, c.Value)
		}
		if len(columns) == 0 {
			line, separator = append(line, "null"...), ','
		} else {
			line = append(line, '}')
		}
	}
	field("table", record.TextValue(row.Table))
	object("key", row.Key)
	field("column", record.TextValue(c.Name))
	field("value", c.Value)
	field("serial", record.IntValue(int64(by.Serial)))
	field("time", record.TextValue(timeOf(by)))
	field("user", record.TextValue(by.User))
	field("attribution", record.TextValue(string(cmp.Or(by.Attribution, record.Unknown))))
	field("area", record.TextValue(row.Area))
	if p := by.Process; p != nil {
		object("process", record.Row{{Name: "pid", Value: record.IntValue(int64(p.PID))}, {Name: "user", Value: record.TextValue(p.User)},
			{Name: "command", Value: record.TextValue(p.Command)}, {Name: "unit", Value: record.TextValue(p.Unit)}})
	}
	_, _ = b.out.Write(append(line, "}\n"...)) // Write reports it
}

func (b *Blame) text(row *BlamedRow) {
	s := spelling{b.Full, palette(b.Color)}
	if row.DeletedBy == nil && len(row.Cells) == 0 {
		return
	}
	fmt.Fprintln(b.out, s.in(bold, strings.TrimSpace(say.Escape(row.Table)+"  "+s.key(row.Key)))+"  "+say.Escape(row.Area))
	if row.DeletedBy != nil {
		fmt.Fprintf(b.out, "  %s  %s\n", s.in(red, "deleted"), author(row.DeletedBy))
	}
	var names, values int
	for _, c := range row.Cells {
		names, values = Widen(names, say.Escape(c.Name)), Widen(values, s.value(c.Value, 0))
	}
	for _, c := range row.Cells {
		fmt.Fprintf(b.out, "  %s  %s  %s\n", s.in(cyan, Pad(say.Escape(c.Name), names)), Pad(s.value(c.Value, 0), values), author(c.SetBy))
	}
}

func author(begin *record.Record) string {
	parts := []string{fmt.Sprint("serial ", begin.Serial)}
	if !begin.Time.IsZero() {
		parts = append(parts, point.Spell(begin.Time))
	}
	parts = append(parts, cmp.Or(begin.User, "(unknown user)"))
	if remarks := remarks(begin); len(remarks) > 0 {
		parts = append(parts, "("+strings.Join(remarks, ", ")+")")
	}
	if begin.Process != nil {
		parts = append(parts, "by "+begin.Process.String())
	}
	return say.Escape(strings.Join(parts, "  "))
}

// Close ends the report.
func (b *Blame) Close() error {
	if b.deleted > 0 {
		b.Say.Info("left out, as deleted: %s, such as %s", say.Count(b.deleted, "row"), b.firstDeleted)
	}
	return b.out.Flush()
}
