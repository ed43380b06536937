package sqlrows

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
	"afterlook/internal/sqlite/conn"
)

// contentIndex finds the rows of a keyless table by their values, once a VACUUM has given them other rowids.
type contentIndex struct {
	table   string
	columns []string
	scratch string // a temporary table of (hash, rowid); entries may be stale
}

// findByContent returns one of the rows that hold exactly these values. Any of them will do: nothing tells them apart.
func (e *Engine) findByContent(t *table, image record.Row) ([]*stored, error) {
	names, values := make([]string, len(image)), make([]record.Value, len(image))
	for i, column := range image {
		names[i], values[i] = column.Name, column.Value
	}
	index, err := e.contentIndex(t, names)
	for err == nil {
		var entry record.Value
		if entry, err = e.db.Value("SELECT max(id) FROM "+index.scratch+" WHERE hash=?", contentHash(values)); entry.Class == record.Null {
			break
		}
		var found []*stored
		if found, err = e.find(t, rowidKey(entry.Int), nil); len(found) == 1 && e.compare(&change{table: t, check: image}, found[0]) == nil {
			return found, nil
		}
		if err == nil {
			err = e.db.Exec("DELETE FROM "+index.scratch+" WHERE hash=? AND id=?", contentHash(values), entry)
		}
	}
	return nil, err
}

func (e *Engine) contentIndex(t *table, columns []string) (*contentIndex, error) {
	for _, index := range e.contents {
		if index.table == t.name && slices.Equal(index.columns, columns) {
			return index, nil
		}
	}
	index := &contentIndex{table: t.name, columns: columns, scratch: fmt.Sprintf("temp.afterlook_content_%d", len(e.contents))}
	e.contents = append(e.contents, index)
	if err := e.scratchTable(index.scratch, "(hash, id, PRIMARY KEY(hash, id)) WITHOUT ROWID"); err != nil {
		return nil, err
	}
	return index, e.db.Each("SELECT "+t.selectList+" FROM "+t.quoted, nil, func(row []record.Value) error { return e.enter(index, t, e.stored(t, row)) })
}

func (e *Engine) scratchTable(name, definition string) error {
	return e.db.Conn.Exec("DROP TABLE IF EXISTS " + name + "; CREATE TABLE " + name + definition)
}

func (e *Engine) enter(index *contentIndex, t *table, row *stored) error {
	values := make([]record.Value, len(index.columns))
	for i, name := range index.columns {
		values[i] = row.values[t.column(name)]
	}
	return e.db.Exec("INSERT OR IGNORE INTO "+index.scratch+" VALUES(?,?)", contentHash(values), conn.Int(*row.rowid))
}

func contentHash(values []record.Value) record.Value {
	var hash uint64
	for _, v := range values {
		text := v.Bytes
		if v.Class == record.Integer || v.Class == record.Real {
			text = strconv.AppendFloat(nil, float64(v.Int)+v.Real, 'g', -1, 64)
		}
		hash = xxh3.HashSeed(text, hash)
	}
	return conn.Int(hash)
}
