package sqlrows

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/zeebo/xxh3"

	"afterlook/formats/record"
	"afterlook/internal/sqlite/conn"
)

// movedRows finds the rows of keyless tables by their values, once a VACUUM has given them other rowids.
type movedRows struct {
	*pass
	check   *checker
	indexes []*contentIndex
}

type contentIndex struct {
	table   string
	columns []string
	scratch string // a temporary table of (hash, rowid); entries may be stale
}

// find returns one of the rows that hold exactly these values. Any of them will do: nothing tells them apart.
func (m *movedRows) find(t *table, image record.Row) ([]*stored, error) {
	names, values := make([]string, len(image)), make([]record.Value, len(image))
	for i, column := range image {
		names[i], values[i] = column.Name, column.Value
	}
	index, err := m.contentIndex(t, names)
	for err == nil {
		var entry record.Value
		if entry, err = m.db.Value("SELECT max(id) FROM "+index.scratch+" WHERE hash=?", contentHash(values)); entry.Class == record.Null {
			break
		}
		var found []*stored
		if found, err = m.db.find(t, rowidKey(entry.Int), nil); len(found) == 1 && m.check.differences(&change{table: t, check: image}, found[0]) == nil {
			return found, nil
		}
		if err == nil {
			err = m.db.Exec("DELETE FROM "+index.scratch+" WHERE hash=? AND id=?", contentHash(values), entry)
		}
	}
	return nil, err
}

func (m *movedRows) contentIndex(t *table, columns []string) (*contentIndex, error) {
	for _, index := range m.indexes {
		if index.table == t.name && slices.Equal(index.columns, columns) {
			return index, nil
		}
	}
	index := &contentIndex{table: t.name, columns: columns, scratch: fmt.Sprintf("temp.afterlook_content_%d", len(m.indexes))}
	m.indexes = append(m.indexes, index)
	if err := m.db.scratchTable(index.scratch, "(hash, id, PRIMARY KEY(hash, id)) WITHOUT ROWID"); err != nil {
		return nil, err
	}
	return index, m.db.Each("SELECT "+t.selectList+" FROM "+t.quoted, nil, func(row []record.Value) error { return m.enter(index, t, m.db.stored(t, row)) })
}

func (m *movedRows) enter(index *contentIndex, t *table, row *stored) error {
	values := make([]record.Value, len(index.columns))
	for i, name := range index.columns {
		values[i] = row.values[t.column(name)]
	}
	return m.db.Exec("INSERT OR IGNORE INTO "+index.scratch+" VALUES(?,?)", contentHash(values), conn.Int(*row.rowid))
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
