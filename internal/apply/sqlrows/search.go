package sqlrows

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/sqltext"
)

// searchIndexes keeps the triggers from running, and yet keeps up to date the indexes that they feed.
//
// What triggers did is in the stream as rows, except for what they put in a full-text index that has no rows of
// its own. So while a table's rows change, temporary copies of its triggers run, cut down to just those statements.
// Whatever the application's triggers keep out of an index thus stays out.
type searchIndexes struct {
	*pass
	indexes  map[string]*searchIndex // by folded name
	prepared map[*table][]*feed
	copies   int      // temporary triggers
	dropped  []object // the triggers that a script has to make again
	gaps     []record.Record
}

type searchIndex struct {
	object
	content  string // the table or view that it is of, if any
	created  bool   // by the stream, so it is empty
	compared bool   // with its content, before the first change
	whole    bool   // and it held exactly that
	stale    bool   // a change may not have reached it
	fedIn    uint64 // the last serial with a row of a table that feeds it
}

// feed is how one table's rows reach one index.
type feed struct {
	index    *searchIndex
	triggers []sqltext.Trigger
	// indirect means that the triggers read other tables, whose rows need not be changing in the order that they expect.
	indirect bool
}

func isFullText(sql string) bool {
	return slices.Contains([]string{"fts3", "fts4", "fts5"}, sqltext.Module(sql))
}

// holdsDocuments reports whether a statement is that of a full-text table with rows of its own.
func holdsDocuments(sql string) bool {
	return isFullText(sql) && (sqltext.Module(sql) == "fts3" || !sqltext.HasOption(sql, "content"))
}

// list returns the indexes that have no rows in a stream. For a script, an extension's tables are among them.
func (s *searchIndexes) list() (list []*searchIndex, err error) {
	virtual, err := s.db.virtualTables()
	for _, v := range virtual {
		if isFullText(v.sql) && !holdsDocuments(v.sql) || s.db.script != nil && isExtension(v.sql) {
			name := sqltext.Fold(v.name)
			if s.indexes[name] == nil {
				s.indexes[name] = &searchIndex{}
			}
			x := s.indexes[name]
			x.object, x.content = v, sqltext.Option(v.sql, "content")
			list = append(list, x)
		}
	}
	return list, err
}

// feeders returns, by table, the triggers that write to an index, cut down to that.
func (db *database) feeders(index string) (map[string][]sqltext.Trigger, error) {
	rows, err := db.All("SELECT s.name, t.sql FROM main.sqlite_schema t JOIN main.sqlite_schema s ON s.name=t.tbl_name COLLATE NOCASE " +
		"WHERE t.type='trigger' AND s.type='table' ORDER BY t.rowid")
	found := map[string][]sqltext.Trigger{}
	writes := func(statement string) bool { return sqltext.Fold(sqltext.Target(statement)) == sqltext.Fold(index) }
	for _, row := range rows {
		t, table := sqltext.TriggerOf(string(row[1].Bytes)), string(row[0].Bytes)
		if !slices.ContainsFunc(t.Statements, writes) {
			continue
		}
		t.Statements = slices.DeleteFunc(t.Statements, func(statement string) bool {
			endsEarly := sqltext.Verb(t.Firing) == "after" && sqltext.Verb(statement) == "select" && sqltext.Mentions(statement, "ignore")
			return !writes(statement) && !endsEarly
		})
		found[table] = append(found[table], t)
	}
	return found, err
}

// unfed lists the virtual tables that no trigger writes to, which the application must then fill by itself.
func (db *database) unfed() (list []object, err error) {
	virtual, err := db.virtualTables()
	for i := 0; i < len(virtual) && err == nil; i++ {
		var feeders map[string][]sqltext.Trigger
		feeders, err = db.feeders(virtual[i].name)
		if suffixes, known := shadowSuffixes[sqltext.Module(virtual[i].sql)]; len(feeders) == 0 && (!known || len(suffixes) > 0) {
			list = append(list, virtual[i])
		}
	}
	return list, err
}

// selective reports whether any of the triggers may keep a new row out of their index.
func selective(feeders map[string][]sqltext.Trigger) bool {
	return slices.ContainsFunc(slices.Concat(slices.Collect(maps.Values(feeders))...), func(t sqltext.Trigger) bool {
		return t.Event == "insert" && (t.When != "" || slices.ContainsFunc(t.Statements, func(statement string) bool {
			tokens := sqltext.Tokens(statement)
			return sqltext.Has(tokens, "where") && !sqltext.Has(tokens, "from") || sqltext.Has(tokens, "ignore") && tokens[0].Is("select")
		}))
	})
}

func (f *feed) handles(op record.Op) bool {
	return slices.ContainsFunc(f.triggers, func(t sqltext.Trigger) bool { return t.Event == string(op) })
}

func (f *feed) mentions(name string) bool {
	name = sqltext.Fold(name)
	return sqltext.Mentions(f.index.sql, name) || slices.ContainsFunc(f.triggers, func(t sqltext.Trigger) bool {
		return sqltext.Mentions(t.When+" "+strings.Join(t.Statements, ";"), name)
	})
}

// watchedColumns lists the columns whose updates can make a difference to the index, or is "" if any may.
// An update of the others then runs no trigger, and so does not need the index's module or tokenizer.
func (f *feed) watchedColumns(t *table) string {
	selectsAll := func(trigger sqltext.Trigger) bool {
		return sqltext.Has(sqltext.Tokens(strings.Join(trigger.Statements, ";")), "*")
	}
	if f.indirect || slices.ContainsFunc(f.triggers, selectsAll) || slices.ContainsFunc(slices.Collect(maps.Keys(t.generated)), f.mentions) {
		return ""
	}
	var watched []string
	for _, c := range t.columns {
		fires := func(trigger sqltext.Trigger) bool { return sqltext.Mentions(trigger.Firing, sqltext.Fold(c.name)) }
		if f.mentions(c.name) || slices.Contains(t.key, c.name) || slices.ContainsFunc(f.triggers, fires) {
			watched = append(watched, c.quoted)
		}
	}
	return strings.Join(watched, ",")
}

// readsOthers reports whether a trigger selects from any table but its own and its index.
func readsOthers(t sqltext.Trigger, own ...string) bool {
	tokens := sqltext.Tokens(t.When + " " + strings.Join(t.Statements, ";"))
	for i := 1; i+1 < len(tokens); i++ {
		other := !slices.ContainsFunc(own, func(name string) bool { return sqltext.Fold(name) == sqltext.Fold(tokens[i].Text) })
		if tokens[i-1].Is("from", "join") && other && !tokens[i].Is("(") && !tokens[i+1].Is("(", ".") {
			return true
		}
	}
	return false
}

// meet is told of each row record, whether or not it can be made. It is never in a savepoint, which might take the triggers with it.
func (s *searchIndexes) meet(t *table) error {
	feeds, err := s.feeds(t)
	for _, f := range feeds {
		f.index.fedIn = s.serial
	}
	return err
}

// changing is told before a row of a table is written. An update gives the columns that it sets.
func (s *searchIndexes) changing(t *table, op record.Op, set record.Row) error {
	feeds, err := s.feeds(t)
	for _, f := range feeds {
		x := f.index
		if !x.stale && (f.indirect || !f.handles(op)) {
			byView := x.content != "" && sqltext.Fold(x.content) != sqltext.Fold(t.name)
			x.stale = op != record.Update || byView || slices.ContainsFunc(set, func(c record.Column) bool { return f.mentions(c.Name) })
		}
	}
	return err
}

// feeds makes a table ready for its rows to be written, and returns the indexes that depend on it.
func (s *searchIndexes) feeds(t *table) (feeds []*feed, err error) {
	if feeds, prepared := s.prepared[t]; prepared {
		return feeds, nil
	}
	if err := s.dropTriggers(t); err != nil {
		return nil, err
	}
	list, err := s.list()
	for i := 0; i < len(list) && err == nil; i++ {
		var f *feed
		if f, err = s.feedOf(t, list[i]); f != nil {
			feeds = append(feeds, f)
		}
	}
	s.prepared[t] = feeds
	return feeds, err
}

// feedOf sets the triggers going by which a table feeds an index. It returns nil if the index does not depend on the table.
func (s *searchIndexes) feedOf(t *table, x *searchIndex) (*feed, error) {
	feeders, err := s.db.feeders(x.name)
	f := &feed{index: x, triggers: feeders[t.name]}
	depends := x.content != "" && slices.Contains(s.db.sources(x.content), sqltext.Fold(t.name))
	if err != nil || f.triggers == nil && !depends {
		return nil, err
	}
	if s.alters.isLoose(t.name) || x.created { // a migration copies its rows with no triggers on them
		f.triggers = nil
	}
	f.indirect = slices.ContainsFunc(f.triggers, func(trigger sqltext.Trigger) bool { return readsOthers(trigger, t.name, x.name) })
	if complete := f.handles(record.Insert) && f.handles(record.Update) && f.handles(record.Delete); (f.indirect || !complete) && !x.compared && !x.created {
		x.compared = true
		if x.whole, err = s.isWhole(x); err != nil {
			return nil, err
		}
	}
	if x.whole && !selective(feeders) && (f.indirect || x.stale) { // it will be rebuilt
		f.triggers = nil
	}
	watched := f.watchedColumns(t)
	for _, trigger := range f.triggers {
		if trigger.Event == string(record.Update) && watched != "" && !sqltext.Mentions(trigger.Firing, "of") {
			trigger.Firing += " OF " + watched
		}
		if err := s.copyTrigger(trigger, t.quoted); err != nil {
			return nil, err
		}
	}
	return f, nil
}

// isWhole reports whether an index is known to hold exactly its content.
func (s *searchIndexes) isWhole(x *searchIndex) (bool, error) {
	if _, standIn := s.db.standIns[sqltext.Fold(x.name)]; standIn || x.content == "" || sqltext.Module(x.sql) != "fts5" {
		return false, nil
	}
	err := s.db.Try(func() error {
		return s.db.Conn.Exec("INSERT INTO " + qualified(x.name) + "(" + sqltext.Quote(x.name) + ", rank) VALUES('integrity-check', 1)")
	})
	if errors.Is(err, sqlite3.CORRUPT) || errors.Is(err, sqlite3.ERROR) && !needsExtension(err) {
		return false, nil
	}
	return err == nil, err
}

// run runs a statement that bears on the indexes alone. A trial leaves that to the script.
func (s *searchIndexes) run(sql string) error {
	if s.db.script != nil {
		s.db.script.add(sql)
		return nil
	}
	return s.db.Conn.Exec(sql)
}

func (s *searchIndexes) copyTrigger(t sqltext.Trigger, table string) error {
	name := fmt.Sprint("afterlook_feed_", s.copies)
	s.copies++
	err := s.run("CREATE TEMP TRIGGER " + name + " " + t.Firing + " ON " + table + " " + t.When + " BEGIN " + strings.Join(t.Statements, "; ") + "; END")
	s.db.script.expect("SELECT count(*) FROM sqlite_temp_master WHERE name='" + name + "'")
	return err
}

// dropTriggers has a script drop a table's triggers, since SQL cannot switch them off.
func (s *searchIndexes) dropTriggers(t *table) error {
	if s.db.script == nil {
		return nil
	}
	attached, err := s.db.attached(t.name)
	for _, o := range attached {
		if o.kind == "trigger" {
			s.dropped = append(s.dropped, o)
			s.db.script.schema("DROP TRIGGER " + qualified(o.name))
		}
	}
	return err
}

// restoreTriggers leaves the triggers as the application has them, before a change to the schema and at the end.
func (s *searchIndexes) restoreTriggers() error {
	for ; s.copies > 0; s.copies-- {
		if err := s.run(fmt.Sprint("DROP TRIGGER IF EXISTS temp.afterlook_feed_", s.copies-1)); err != nil {
			return err
		}
	}
	for _, o := range s.dropped {
		s.db.script.schema(o.sql)
	}
	s.dropped = nil
	clear(s.prepared)
	return nil
}

// noteCreated is told of a table that the stream has created.
func (s *searchIndexes) noteCreated(rec *record.Record) {
	if isFullText(rec.AfterSQL) && !holdsDocuments(rec.AfterSQL) {
		s.indexes[sqltext.Fold(rec.Name)] = &searchIndex{created: true}
		s.joining = true // with the triggers that will say how to fill it
	}
}

// settleGaps accepts a transaction's gaps if each is only the work of triggers on an index that keeps no text.
func (s *searchIndexes) settleGaps() error {
	defer func() { s.gaps = nil }()
	for i := range s.gaps {
		gap := &s.gaps[i]
		name := s.opts.History.Follow(s.serial, gap.Table).Table
		x := s.indexes[sqltext.Fold(name)]
		o, err := s.db.object("table", name)
		if err != nil {
			return err
		}
		dropped := o.kind == "" && s.changed[sqltext.Fold(name)]
		if !dropped && (x == nil || !x.created && x.fedIn != s.serial) {
			return GapRefusal(gap, isFullText(o.sql))
		}
	}
	return nil
}

// GapRefusal refuses a stream that has a gap, and says what can be done instead.
func GapRefusal(gap *record.Record, inIndex bool) error {
	way := fmt.Sprintf("leave it out with auditfilter --invert --serial %d", gap.Serial)
	if inIndex {
		way = "leave the index out with auditfilter --invert --table " + say.Word(gap.Table) + " and have the application index those rows again"
	}
	return fault.Damagedf("serial %d has changes that are not known as rows (%s); nothing changed\n%s, or get the file as it stood at any point with dumpr --at POINT --to DIR",
		gap.Serial, strings.TrimPrefix(gap.Table+": "+gap.Reason, ": "), way)
}

// finish fills the indexes that the stream created, and mends or points out those that its changes did not reach.
func (s *searchIndexes) finish() error {
	if err := s.restoreTriggers(); err != nil || len(s.indexes) == 0 || s.tally.Blocked(s.opts.OnConflict) {
		return err
	}
	list, err := s.list()
	for i := 0; i < len(list) && err == nil; i++ {
		if x := list[i]; x.created || x.stale {
			if err = s.mend(x); err != nil {
				return fmt.Errorf("the full-text index %s: %w", x.name, err)
			}
		}
	}
	return err
}

func (s *searchIndexes) mend(x *searchIndex) error {
	feeders, err := s.db.feeders(x.name)
	if err != nil {
		return err
	}
	if x.created && len(feeders) == 1 && (x.content == "" || selective(feeders)) {
		for table, triggers := range feeders {
			return s.fillByTriggers(table, triggers)
		}
	}
	if !x.created && (s.db.script == nil || len(feeders) == 0) {
		if whole, err := s.isWhole(x); whole || err != nil {
			return err
		}
	}
	source, err := s.db.object("", x.content)
	if err != nil || x.created && x.content != "" && source.kind == "" { // its content is yet to come
		return err
	}
	if !x.created && !x.whole || selective(feeders) || source.kind == "" {
		s.opts.Say.WarnOnce("%s: the index %s may not be up to date with these changes; have the application index those rows again", s.opts.Area, x.name)
		return nil
	}
	if len(feeders) == 0 && !x.created {
		s.opts.Say.WarnOnce("%s: no trigger feeds the index %s, so it is rebuilt from all the rows of %s", s.opts.Area, x.name, x.content)
	}
	err = s.run("INSERT INTO " + qualified(x.name) + "(" + sqltext.Quote(x.name) + ") VALUES('rebuild')")
	s.db.script.expect("changes()=1")
	return err
}

// fillByTriggers runs a table's insert triggers for each of its rows, by way of a temporary copy of the table.
func (s *searchIndexes) fillByTriggers(name string, triggers []sqltext.Trigger) error {
	const copied = "temp.afterlook_rows"
	t, err := s.db.describe(name)
	if err != nil {
		return err
	}
	into := quoteAll(slices.Collect(maps.Values(t.generated)))
	for _, c := range t.columns {
		into = append(into, c.quoted)
	}
	columns, rowid := strings.Join(into, ","), ""
	if t.rowid != "" {
		rowid = ",_rowid_"
	}
	err = s.run("CREATE TABLE " + copied + " AS SELECT " + columns + " FROM " + t.quoted + " WHERE 0")
	for _, trigger := range triggers {
		if trigger.Event == "insert" && err == nil {
			err = s.copyTrigger(trigger, copied)
		}
	}
	if err != nil {
		return err
	}
	err = s.run("INSERT INTO " + copied + "(" + columns + rowid + ") SELECT " + columns + rowid + " FROM " + t.quoted)
	s.db.script.expect("(SELECT count(*) FROM " + copied + ")=(SELECT count(*) FROM " + t.quoted + ")")
	return errors.Join(err, s.restoreTriggers(), s.run("DROP TABLE "+copied))
}
