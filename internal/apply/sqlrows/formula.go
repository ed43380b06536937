package sqlrows

import (
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

// SQLite stores what some expressions give: in an index, or in a generated column. If ours computes one differently
// from the application's, the application can no longer find the entry, and calls its database corrupt.
//
// Operators are the same everywhere. Functions differ between versions, most of all over the digits of a REAL,
// and an application may replace any of them, as it often does lower and upper to reach beyond ASCII. So a function
// is trusted only for the values on which all of those agree, and only if the index's own entries bear that out.

// The functions that are trusted for some values. Any other is trusted for none.
var (
	choosingFunctions = []string{"abs", "coalesce", "ifnull", "iif", "likelihood", "likely", "max", "min", "nullif", "sign", "typeof", "unlikely"}
	textFunctions     = []string{"cast", "char", "concat", "glob", "hex", "instr", "json_array_length", "json_extract", "json_type", "length",
		"ltrim", "replace", "rtrim", "substr", "substring", "trim", "unicode"}
	caseFunctions = []string{"lower", "upper"}
	dateFunctions = []string{"date", "datetime", "strftime", "time", "unixepoch"}
)

// formula is something that SQLite computes from a row and stores.
type formula struct {
	what   string   // as in "the index i"
	reads  []string // the columns that it depends on
	unsure string   // a condition for the rows on which versions and applications may differ

	column  string   // a generated column; or else
	index   string   // an index,
	terms   []string // what it sorts by,
	where   string   // and which rows it holds
	sampled bool     // its entries have been checked
}

// formulas lists those of a table that are not the same everywhere.
func (db *database) formulas(t *table) (list []*formula, err error) {
	for _, name := range t.generated {
		if expression, stored := sqltext.Formula(sqltext.Column(t.sql, name)); stored {
			list = append(list, &formula{what: "the generated column " + name, column: name, terms: []string{expression}})
		}
	}
	attached, err := db.attached(t.name)
	for _, o := range attached {
		if o.kind == "index" {
			terms, where := sqltext.Index(o.sql)
			list = append(list, &formula{what: "the index " + o.name, index: o.name, terms: terms, where: where})
		}
	}
	// An index that a constraint made has no statement, and can only be on columns.
	for _, name := range t.generated {
		indexed, failed := db.Value("SELECT 1 FROM pragma_index_list(?, 'main') l, pragma_index_info(l.name, 'main') i WHERE l.origin<>'c' AND i.name=?",
			record.TextValue(t.name), record.TextValue(name))
		if failed != nil {
			return nil, failed
		}
		if indexed.Int == 1 {
			list = append(list, &formula{what: "the unique column " + name, terms: []string{sqltext.Quote(name)}})
		}
	}
	for _, f := range list {
		f.analyse(t)
	}
	return slices.DeleteFunc(list, func(f *formula) bool { return f.unsure == "" }), err
}

// expand works out what a formula reads, by way of generated columns too. It returns all the expressions
// that it depends on, and those of them whose results a column's type turns into text.
func (f *formula) expand(t *table) (expressions, converted []string) {
	expressions = append(slices.Clone(f.terms), f.where)
	if f.column != "" {
		expressions = append(expressions, sqltext.Quote(f.column))
	}
	for i := 0; i < len(expressions); i++ {
		for _, token := range sqltext.Tokens(expressions[i]) {
			name, generated := t.generated[sqltext.Fold(token.Text)]
			if c := t.column(token.Text); c >= 0 {
				name = t.columns[c].name
			}
			if name == "" || slices.Contains(f.reads, name) {
				continue
			}
			f.reads = append(f.reads, name)
			if !generated {
				continue
			}
			definition := sqltext.Column(t.sql, name)
			expression, _ := sqltext.Formula(definition)
			expressions = append(expressions, expression)
			if hasTextAffinity(sqltext.Type(definition)) {
				converted = append(converted, expression)
			}
		}
	}
	return expressions, converted
}

// analyse works out for which rows a formula is unsure.
func (f *formula) analyse(t *table) {
	var text, cased, dated, fraction, never bool
	expressions, reals := f.expand(t)
	for i := range expressions {
		tokens := sqltext.Tokens(expressions[i])
		for at, token := range tokens {
			arrow := at > 0 && token.Is(">") && tokens[at-1].Is("-")
			if arrow {
				reals = append(reals, "("+expressions[i]+")")
			}
			text = text || arrow || token.Is("glob") || at > 0 && token.Is("|") && tokens[at-1].Is("|")
			fraction, never = fraction || token.Is("."), never || token.Is("like", "regexp", "match")
		}
		for name, call := range sqltext.Calls(expressions[i]) {
			if slices.Contains(choosingFunctions, name) {
				continue
			}
			text, reals = true, append(reals, call)
			cased, dated = cased || slices.Contains(caseFunctions, name), dated || slices.Contains(dateFunctions, name)
			never = never || !slices.Contains(slices.Concat(textFunctions, caseFunctions, dateFunctions), name)
		}
	}
	if never || text && fraction {
		f.unsure = "1"
	} else if text {
		f.unsure = unsureCondition(f.reads, reals, cased, dated)
	} else if len(reals) > 0 {
		f.unsure = unsureCondition(nil, reals, false, false)
	}
}

// unsureCondition finds REALs going into or coming out of a function, letters beyond ASCII, and the times that versions
// round or mend differently: the last moment of a second, and a day that its month does not have.
func unsureCondition(columns, results []string, cased, dated bool) string {
	var tests []string
	for _, column := range quoteAll(columns) {
		tests = append(tests, "typeof("+column+")='real'")
		if cased {
			tests = append(tests, column+" GLOB '*[^'||char(1)||'-~]*'")
		}
		if dated {
			tests = append(tests, fmt.Sprintf("%s GLOB '*.999*' OR %[1]s GLOB '????-??-??*' AND substr(%[1]s,1,10)<>date(substr(%[1]s,1,10),'+0 days')", column))
		}
	}
	for _, result := range results {
		tests = append(tests, "typeof("+result+")='real'")
	}
	return "(" + strings.Join(append(tests, "0"), " OR ") + ")"
}

func (f *formula) refusal(why string) error {
	return onlyTheApplication("%s is on %s, which the application's SQLite %s", f.what, strings.TrimSuffix(strings.Join(f.terms, ", ")+" WHERE "+f.where, " WHERE "), why)
}

// checkRows refuses a formula that is unsure for any row that meets a condition.
func (db *database) checkRows(t *table, f *formula, where string, args []record.Value) error {
	found, err := db.Value("SELECT 1 FROM "+t.quoted+where+" AND "+f.unsure+" LIMIT 1", args...)
	if found.Int == 1 {
		return f.refusal("may compute differently from ours")
	}
	return err
}

// checkTable refuses a table whose formulas have just been computed for all its rows, or else the one index that has.
func (db *database) checkTable(name, index string) error {
	t, err := db.describe(name)
	if err != nil || t == nil || db.script != nil {
		return err
	}
	list, err := db.formulas(t)
	for i := 0; i < len(list) && err == nil; i++ {
		if index == "" || sqltext.Fold(list[i].index) == sqltext.Fold(index) {
			err = db.checkRows(t, list[i], " NOT INDEXED WHERE 1", nil)
		}
	}
	return err
}

// checkEntries refuses an index if any of its first entries is not what we compute for that row.
func (db *database) checkEntries(t *table, f *formula) error {
	const sample = 200
	if f.index == "" || f.unsure == "1" {
		return nil
	}
	terms, where := strings.Join(f.terms, ","), ""
	if f.where != "" {
		where = " WHERE " + f.where
	}
	return db.Each(fmt.Sprintf("SELECT %s,%s FROM %s INDEXED BY %s%s LIMIT %d", terms, t.selectList, t.quoted, sqltext.Quote(f.index), where, sample), nil,
		func(entry []record.Value) error {
			at, args := t.at(db.stored(t, entry[len(f.terms):]))
			ours, err := db.All("SELECT "+terms+" FROM "+t.quoted+" NOT INDEXED"+at, args...)
			if err == nil && len(ours) == 1 && !slices.EqualFunc(ours[0], entry[:len(f.terms)], record.Value.Equal) {
				return f.refusal("computes differently from ours")
			}
			return err
		})
}

// checkFormulas is given a row before it is deleted or updated, and after it is inserted or updated.
func (w *writer) checkFormulas(c *change, row *stored, set record.Row, arrived bool) error {
	t := c.table
	for _, f := range t.formulas {
		reads := func(column record.Column) bool { return slices.Contains(f.reads, column.Name) }
		// An update computes each stored column again, but only the index entries that it bears on.
		if f.column != "" && !arrived || f.column == "" && set != nil && !slices.ContainsFunc(set, reads) {
			continue
		}
		where, args := t.at(row)
		if logged, found := c.generated.Get(f.column); found && f.column != "" { // the record has what the application computed
			where, args = where+" AND +"+sqltext.Quote(f.column)+" IS NOT ? COLLATE BINARY", append(args, logged)
		}
		if !f.sampled {
			f.sampled = true
			if err := w.db.checkEntries(t, f); err != nil {
				return err
			}
		}
		if err := w.db.checkRows(t, f, where, args); err != nil {
			return err
		}
	}
	return nil
}

// checkAllEntries is checkEntries for each index of a table that is about to be rebuilt.
func (db *database) checkAllEntries(t *table) error {
	list, err := db.formulas(t)
	for i := 0; i < len(list) && err == nil && db.script == nil; i++ {
		err = db.checkEntries(t, list[i])
	}
	return err
}

// checkIndex is checkTable for an index that has just been created.
func (db *database) checkIndex(name string) error {
	table, err := db.Value("SELECT tbl_name FROM main.sqlite_schema WHERE type='index' AND name=? COLLATE NOCASE", record.TextValue(name))
	if err != nil || table.Class == record.Null {
		return err
	}
	return db.checkTable(string(table.Bytes), name)
}
