package render

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

// rebuild replays an alter that ALTER TABLE cannot make.
//
// The rows fit the new definition only after the row records that follow. So they wait in a
// temporary table with no types or constraints, which has the table's name and so takes its statements.
type rebuild struct {
	table   string
	indexed bool
	finish  string // the statements that move the rows back
}

// startRebuild returns the statements that set the rows aside and make the new table.
func startRebuild(rec *record.Record) (*rebuild, string, error) {
	parts, _ := sqltext.Parts(rec.AfterSQL)
	if len(parts) < len(rec.NewColumns) {
		return nil, "", errors.New("its columns cannot be told from its SQL")
	}
	var declared, stored, into, from []string
	for i, at := range sqltext.ColumnsOf(rec).Origins {
		name := sqltext.Quote(rec.NewColumns[i])
		if sqltext.Generated(parts[i].Text) {
			continue
		}
		stored = append(stored, name)
		if at >= 0 {
			into, from = append(into, name), append(from, sqltext.Quote(rec.OldColumns[at]))
		} else if value := sqltext.Default(parts[i].Text); value != "" {
			name += " DEFAULT " + value
		}
		declared = append(declared, name)
	}
	if !sqltext.Has(sqltext.Tokens(rec.AfterSQL), "primary") {
		rowid := freeRowidName(slices.Concat(rec.OldColumns, rec.NewColumns))
		stored, into, from = append(stored, rowid), append(into, rowid), append(from, rowid)
	}
	table, columns := sqltext.Quote(rec.Name), strings.Join(stored, ",")
	statements, err := eachStatement("CREATE TEMP TABLE "+table+"("+strings.Join(declared, ",")+")", rec.AfterSQL)
	if err != nil {
		return nil, "", err
	}
	attached, err := eachStatement(rec.Attached...)
	replace := "DROP TABLE main." + table + ";\n" + statements[1]
	if autoincrements(rec.BeforeSQL) && autoincrements(rec.AfterSQL) { // under another name, its counter outlives it
		const rename = "UPDATE sqlite_sequence SET name=%s WHERE name=%s;\n"
		name, aside := Literal(record.TextValue(rec.Name)), "'afterlook_rebuilding'"
		replace = fmt.Sprintf(rename, aside, name) + replace + fmt.Sprintf(rename, name, aside)
	}
	start := statements[0] + fmt.Sprintf("INSERT INTO temp.%s(%s) SELECT %s FROM main.%[1]s;\n", table, strings.Join(into, ","), strings.Join(from, ",")) + replace
	finish := fmt.Sprintf("INSERT INTO main.%s(%s) SELECT %[2]s FROM temp.%[1]s;\nDROP TABLE temp.%[1]s;\n", table, columns)
	return &rebuild{table: rec.Name, finish: finish + strings.Join(attached, "")}, start, err
}

func autoincrements(sql string) bool { return sqltext.Has(sqltext.Tokens(sql), "autoincrement") }

func eachStatement(list ...string) (statements []string, err error) {
	for _, sql := range list {
		if sql, err = oneStatement(sql); err != nil {
			return nil, err
		}
		statements = append(statements, sql)
	}
	return statements, nil
}

// index returns, for the table's first row record, the statement that lets its rows be found by key.
func (r *rebuild) index(rec *record.Record) string {
	if _, byRowid := rowidOf(rec); r.indexed || byRowid || rec.Table != r.table || len(rec.Key) == 0 {
		return ""
	}
	r.indexed = true
	var key []string
	for _, c := range rec.Key {
		key = append(key, sqltext.Quote(c.Name))
	}
	return fmt.Sprintf("CREATE INDEX temp.%s ON %s(%s);\n", sqltext.Quote("afterlook_key_"+r.table), sqltext.Quote(r.table), strings.Join(key, ","))
}
