package history

import (
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/sqlite/conn"
)

// eachRow reads the area's row records from a serial on, as far as Scan has read.
func (h *History) eachRow(first uint64, visit func(*record.Record) error) error {
	var rec record.Record
	return h.trail.Read(max(first, 1)-1, h.scanned, func(raw record.Raw) error {
		if raw.Type() != record.TypeRow || string(raw.Text("area")) != h.area {
			return nil
		}
		if err := raw.Decode(&rec); err != nil {
			return err
		}
		return visit(&rec)
	})
}

// Knows reports whether the trail still has all that happened from a serial on. A nil History knows nothing.
func (h *History) Knows(serial uint64) bool {
	return h != nil && h.trail != nil && serial > h.pruned
}

// Rows reads from the trail the row changes from a serial on, each with the present names of its table and columns.
// It is for the rare questions that Scan does not prepare for. The inserts by which a migration copied a table are left out.
func (h *History) Rows(first uint64, visit func(rec *record.Record, names *Names) error) error {
	return h.eachRow(first, func(rec *record.Record) error {
		if rec.Op == record.Insert && h.isCopying(rec.Serial, rec.Table, rec.Op) {
			return nil
		}
		return visit(rec, h.namesOf(rec))
	})
}

// namesOf returns the present names for a logged row. The last rows of a table that was replaced lead to its replacement.
func (h *History) namesOf(rec *record.Record) *Names {
	for _, r := range h.replacements {
		if r.InOld(rec.Serial, rec.Table, rec.Op) {
			later := h.Follow(r.Take.Serial, r.Name)
			return &Names{Table: later.Table, steps: append([]step{r.step}, later.steps...)}
		}
	}
	return h.Follow(rec.Serial, rec.Table)
}

// Get returns the value in an image of the column that now has a name.
func (n *Names) Get(image record.Row, name string) (record.Value, bool) {
	for _, c := range image {
		if present, _ := n.Column(c.Name); sqltext.Fold(present) == sqltext.Fold(name) {
			return c.Value, true
		}
	}
	return record.Value{}, false
}

// FilledByRebuild reports whether a row can only have its value in a column from the migration that added the column,
// as when an ORM fills in a default that it keeps in its own code.
func (h *History) FilledByRebuild(serial uint64, table, column string, key record.Row) (bool, error) {
	if !h.Knows(serial) || !h.RebuiltSince(serial, table) || isKeyless(key) {
		return false, nil
	}
	id := sqltext.Fold(sqltext.Quote(table) + column)
	if !h.edited[id] {
		if err := h.storeEdits(record.TextValue(id), table, column); err != nil {
			return false, err
		}
		h.edited[id] = true
	}
	edited, err := h.events.Value("SELECT 1 FROM edit WHERE col=? AND hash=? AND serial>?", record.TextValue(id), conn.Int(hashOf(key)), conn.Int(serial))
	return edited.Class == record.Null, err
}

// storeEdits notes each time that anything but a rebuild gave a row of the stream a value in a column.
func (h *History) storeEdits(id record.Value, table, column string) error {
	if err := h.openEvents(); err != nil {
		return err
	}
	return h.Rows(h.first+1, func(rec *record.Record, names *Names) error {
		before, _ := names.Get(rec.Before, column)
		after, _ := names.Get(rec.After, column)
		if hash := hashOf(rec.Key); rec.After != nil && !before.Equal(after) && sameName(names.Table, table) && h.watched.has(hash) && !h.renumbers(rec.Serial, rec.Table) {
			return h.events.Exec("INSERT OR IGNORE INTO edit VALUES(?,?,?)", id, conn.Int(hash), conn.Int(rec.Serial))
		}
		return nil
	})
}

// RebuiltSince reports whether a table, by its present name, was copied into a new definition after a serial.
func (h *History) RebuiltSince(serial uint64, table string) bool {
	return h != nil && slices.ContainsFunc(h.schema[:h.logged], func(c *schemaChange) bool {
		return c.Serial > serial && (c.Rebuilt || c.replaced != nil) && sameName(h.Follow(c.Serial-1, EarlierName(&c.Record)).Table, table)
	})
}
