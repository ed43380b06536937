package sqlrows

import (
	"encoding/binary"
	"fmt"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/tally"
)

// headerFields are the numbers in a database's header that belong to the application. They are in no row, but
// a migration that is undone must not leave its version number behind, so they are taken from the first page's record.
var headerFields = []struct {
	pragma string
	offset int64
}{{"user_version", 60}, {"application_id", 68}}

// overlay writes what a page record says of a field over two copies of its value.
func overlay(rec *record.Record, offset int64, value int32) (before, after int32) {
	old := binary.BigEndian.AppendUint32(nil, uint32(value))
	fresh := binary.BigEndian.AppendUint32(nil, uint32(value))
	at := func(data []byte, i int64) byte {
		if len(data) == 0 {
			return 0
		}
		return data[i]
	}
	for _, run := range rec.Runs {
		for i := max(offset, run.Offset); i < min(offset+4, run.Offset+int64(run.Len())) && rec.Page == 1; i++ {
			old[i-offset], fresh[i-offset] = at(run.Old, i-run.Offset), at(run.New, i-run.Offset)
		}
	}
	return int32(binary.BigEndian.Uint32(old)), int32(binary.BigEndian.Uint32(fresh))
}

// HeaderChange spells what a page record does to the application's numbers. It is empty for most.
func HeaderChange(rec *record.Record) string {
	var words []string
	for _, field := range headerFields {
		if before, after := overlay(rec, field.offset, 0); before != after {
			words = append(words, fmt.Sprintf("%s: %d -> %d", field.pragma, before, after))
		}
	}
	return strings.Join(words, ", ")
}

func (p *pass) header(rec *record.Record) error {
	for _, field := range headerFields {
		found, err := p.db.Value("PRAGMA main." + field.pragma)
		if err != nil {
			return err
		}
		before, after := overlay(rec, field.offset, int32(found.Int))
		if before == after {
			continue
		}
		if before != int32(found.Int) {
			force, err := p.conflict(record.Alter, field.pragma,
				problem{text: fmt.Sprintf("it is %d, but %s %d", found.Int, p.expects(), before), cause: tally.Cause{Table: "sqlite_schema"}})
			if err != nil {
				return err
			} else if !force {
				continue
			}
		}
		set, get := fmt.Sprintf("PRAGMA main.%s=%d", field.pragma, after), fmt.Sprintf("(SELECT %s FROM pragma_%[1]s)=?", field.pragma)
		p.db.script.expect(get, found)
		p.db.script.add(set)
		p.db.script.expect(get, record.IntValue(int64(after)))
		if err := p.db.Conn.Exec(set); err != nil {
			return err
		}
		p.tally.Applied.Add(record.Alter)
		run := record.Run{Offset: field.offset, Old: binary.BigEndian.AppendUint32(nil, uint32(found.Int)), New: binary.BigEndian.AppendUint32(nil, uint32(after))}
		if err := p.keep(&record.Record{Type: record.TypePage, Area: p.opts.Area, Page: 1, PageSize: rec.PageSize, Runs: []record.Run{run}}); err != nil {
			return err
		}
	}
	return nil
}
