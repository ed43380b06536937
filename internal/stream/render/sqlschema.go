package render

import (
	"errors"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

var objects = []string{"table", "index", "view", "trigger"}

// schemaSQL returns the statements that make a schema change.
func schemaSQL(rec *record.Record) (string, error) {
	object := strings.ToUpper(rec.Object)
	for _, t := range sqltext.Tokens(rec.BeforeSQL) {
		if object == "" && t.Is(objects...) {
			object = strings.ToUpper(t.Text)
		}
	}
	drop := "DROP " + object + " " + sqltext.Quote(rec.Name) + ";\n"
	switch {
	case rec.Name == "sqlite_sequence": // SQLite makes it, and never drops it
		return "", nil
	case rec.Op == record.Create:
		return oneStatement(rec.AfterSQL)
	case !slices.Contains(objects, strings.ToLower(object)):
		return "", errors.New("it is not a table, index, view or trigger")
	case rec.Op == record.Drop:
		return strings.Replace(drop, object, object+" IF EXISTS", 1), nil
	case object == "TABLE":
		return alterSQL(rec)
	}
	create, err := oneStatement(rec.AfterSQL)
	return drop + create, err
}

// oneStatement ends sql with a semicolon, once it is sure that the shell will take it as one statement.
func oneStatement(sql string) (string, error) {
	sql, single := sqltext.Single(sql)
	if !single {
		return "", errors.New("its SQL is not exactly one CREATE or ALTER statement")
	}
	return sql + ";\n", nil
}

// alterSQL works out the ALTER TABLE statements from a table's columns before and after.
// A change that leaves the columns alone, as when a table that it refers to is renamed, needs none.
func alterSQL(rec *record.Record) (string, error) {
	alter := "ALTER TABLE " + sqltext.Quote(rec.Name)
	var statements string
	if rec.OldName != "" && rec.OldName != rec.Name {
		statements = "ALTER TABLE " + sqltext.Quote(rec.OldName) + " RENAME TO " + sqltext.Quote(rec.Name) + ";\n"
	}
	columns := sqltext.ColumnsOf(rec)
	parts, _ := sqltext.Parts(rec.AfterSQL)
	for i, at := range columns.Origins {
		switch {
		case at < 0 && i >= len(parts):
			return "", errors.New("its columns cannot be told from its SQL")
		case at < 0:
			add, err := oneStatement(alter + " ADD COLUMN " + parts[i].Text)
			if err != nil {
				return "", err
			}
			statements += add
		case i > 0 && (columns.Origins[i-1] < 0 || columns.Origins[i-1] > at):
			return "", errors.New("its columns changed order")
		case rec.OldColumns[at] != rec.NewColumns[i]:
			statements += alter + " RENAME COLUMN " + sqltext.Quote(rec.OldColumns[at]) + " TO " + sqltext.Quote(rec.NewColumns[i]) + ";\n"
		}
	}
	for _, name := range columns.Dropped {
		statements += alter + " DROP COLUMN " + sqltext.Quote(name) + ";\n"
	}
	return statements, nil
}
