package filter

import (
	"maps"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/base/sqltext"
)

// tableName names a table at one time.
type tableName struct{ area, folded string }

func nameIn(area, table string) tableName { return tableName{area, sqltext.Fold(table)} }

// renames lets --table follow a table to its next name in the stream, for as long as no other table takes the name asked for.
type renames struct {
	reverse  bool
	followed map[tableName]tableName // the name asked for, by the present one
	pending  map[tableName]tableName // in reverse, a transaction's rows still have the later name
}

func (r *renames) settle() {
	maps.Copy(r.followed, r.pending)
	clear(r.pending)
}

// wantsTable reports whether --table selects a table in the record's area.
func (s *selector) wantsTable(raw record.Raw, name []byte) bool {
	if len(name) == 0 { // the text format shows a record file's name in the table's place
		if area := raw.Text("area"); slices.Contains(s.tables.wanted, string(area)) {
			name = area
		}
	}
	return s.tables.allow(name) || len(s.renames.followed) > 0 && s.renames.followed[nameIn(string(raw.Text("area")), string(name))] != tableName{}
}

func (s *selector) tableMatches(t record.Type, raw record.Raw) bool {
	if t == record.TypeRow {
		if s.wantsTable(raw, raw.Text("table")) {
			return true
		}
		// Blame can wait to learn whether a table is part of a rebuild of one that was asked for.
		return s.blame && !s.invert && (s.lineage.tableOf(raw).fresh || s.everWanted(s.lineage.tableOf(raw)))
	}
	fields := []string{"table", "name", "old_name"}
	if object := string(raw.Text("object")); object == "index" || object == "trigger" {
		fields = fields[:1]
	}
	return slices.ContainsFunc(fields, func(field string) bool {
		name := raw.Text(field)
		return name != nil && s.wantsTable(raw, name)
	})
}

func (s *selector) everWanted(t *table) bool {
	return slices.ContainsFunc(t.names, func(name string) bool { return s.tables.allow([]byte(name)) }) ||
		t.name() == "" && slices.Contains(s.tables.wanted, t.area)
}

// followRename takes in a schema record, kept or not.
func (s *selector) followRename(raw record.Raw) {
	r, area, from, to := &s.renames, string(raw.Text("area")), raw.Text("old_name"), raw.Text("name")
	if r.reverse {
		from, to = to, from
	}
	if object := string(raw.Text("object")); object != "table" && object != "" {
		return
	}
	old, next := nameIn(area, string(from)), nameIn(area, string(to))
	if string(raw.Text("op")) == string(record.Create) || len(from) > 0 {
		maps.DeleteFunc(r.followed, func(now, asked tableName) bool { return asked == next && now != old || now == next })
	}
	if len(from) == 0 || len(to) == 0 || old == next {
		return
	}
	_, hadChanges := s.tables.seen[string(from)]
	switch was, is := s.wantsTable(raw, from), s.tables.allow(to); {
	case was && !is:
		s.say.Info("serial %d renames %s to %s, so --table takes both names", raw.Serial(), raw.Text("old_name"), raw.Text("name"))
		r.follow(old, next)
	case is && !was && hadChanges && (!s.blame || !s.lineage.named(area, string(to)).fresh):
		s.say.Warn("serial %d renames %s to %s, and --table did not match the changes under the other name; add --table %s",
			raw.Serial(), raw.Text("old_name"), raw.Text("name"), say.Word(string(from)))
	}
}

func (r *renames) follow(old, next tableName) {
	if r.followed == nil {
		r.followed, r.pending = map[tableName]tableName{}, map[tableName]tableName{}
	}
	asked, found := r.followed[old]
	if !found {
		asked = old
	}
	r.pending[next] = asked
	if !r.reverse {
		r.settle()
	}
}
