package render

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

// sqlToken matches a comment, a quoted string or name, a word, or any other character.
var sqlToken = regexp.MustCompile(`(?s)--[^\n]*|/\*.*?\*/|/\*|'(?:[^']|'')*'|"(?:[^"]|"")*"|` + "`(?:[^`]|``)*`" + `|\[[^\]]*\]|[\w$\x{80}-\x{10ffff}]+|\S`)

type token struct {
	text     string
	from, to int
}

func tokenize(sql string) (tokens []token) {
	for _, at := range sqlToken.FindAllStringIndex(sql, -1) {
		if text := sql[at[0]:at[1]]; text == "/*" || !strings.HasPrefix(text, "--") && !strings.HasPrefix(text, "/*") {
			tokens = append(tokens, token{strings.ToUpper(text), at[0], at[1]})
		}
	}
	return tokens
}

// schemaSQL returns the statements that make a schema change.
func schemaSQL(rec *record.Record) (string, error) {
	object := strings.ToUpper(rec.Object)
	words := tokenize(rec.BeforeSQL)
	if object == "" {
		if at := slices.IndexFunc(words, func(t token) bool { return isObject(t.text) }); at >= 0 {
			object = words[at].text
		}
	}
	drop := "DROP " + object + " " + sqltext.Quote(rec.Name) + ";\n"
	switch {
	case rec.Name == "sqlite_sequence": // SQLite makes it, and never drops it
		return "", nil
	case rec.Op == record.Create:
		return oneStatement(rec.AfterSQL)
	case !isObject(object):
		return "", errors.New("it is not a table, index, view or trigger")
	case rec.Op == record.Drop:
		return strings.Replace(drop, object, object+" IF EXISTS", 1), nil
	case object == "TABLE":
		return alterSQL(rec)
	}
	create, err := oneStatement(rec.AfterSQL)
	return drop + create, err
}

func isObject(word string) bool {
	return word == "TABLE" || word == "INDEX" || word == "VIEW" || word == "TRIGGER"
}

// oneStatement ends sql with a semicolon, once it is sure that the shell will take it as one statement.
func oneStatement(sql string) (string, error) {
	errMany := errors.New("its SQL is not exactly one CREATE or ALTER statement")
	tokens := tokenize(sql)
	for len(tokens) > 0 && tokens[len(tokens)-1].text == ";" {
		tokens = tokens[:len(tokens)-1]
	}
	if len(tokens) < 3 || tokens[0].text != "CREATE" && tokens[0].text != "ALTER" {
		return "", errMany
	}
	trigger, last := tokens[0].text == "CREATE" && tokens[1].text == "TRIGGER", len(tokens)-1
	if trigger && (tokens[last].text != "END" || tokens[last-1].text != ";") {
		return "", errMany
	}
	for i, t := range tokens {
		unclosed := t.text == "/*" || len(t.text) == 1 && strings.Contains("'\"`[\x00", t.text)
		if unclosed || t.text == ";" && (!trigger || tokens[i+1].text == "END" && i+1 != last) {
			return "", errMany
		}
	}
	return sql[tokens[0].from:tokens[last].to] + ";\n", nil
}

// definitions cuts a CREATE TABLE statement into its columns, and then its constraints.
func definitions(sql string) (list []string) {
	tokens, depth, first := tokenize(sql), 0, 0
	for i, t := range tokens {
		if depth == 1 && (t.text == "," || t.text == ")") && first < i {
			list, first = append(list, sql[tokens[first].from:tokens[i-1].to]), i+1
		}
		switch t.text {
		case ")":
			depth--
		case "(":
			if depth++; depth == 1 {
				first = i + 1
			}
		}
	}
	return list
}

// alterSQL works out the ALTER TABLE statements from a table's columns before and after.
// A change that leaves the columns alone, as when a table that it refers to is renamed, needs none.
func alterSQL(rec *record.Record) (string, error) {
	alter := "ALTER TABLE " + sqltext.Quote(rec.Name)
	var statements string
	if rec.OldName != "" && rec.OldName != rec.Name {
		statements = "ALTER TABLE " + sqltext.Quote(rec.OldName) + " RENAME TO " + sqltext.Quote(rec.Name) + ";\n"
	}
	was, is := rec.OldColumns, rec.NewColumns
	defs := definitions(rec.AfterSQL)
	if slices.Equal(was, is) {
		return statements, nil
	} else if len(defs) < len(is) {
		return "", errors.New("its columns cannot be told from its SQL")
	}
	var drops string
	kept := 0 // columns of the new table that come from the old
	for _, name := range was {
		switch {
		case kept < len(is) && is[kept] == name:
			kept++
		case slices.Contains(is, name):
			return "", errors.New("its columns changed order")
		case kept < len(is) && !slices.Contains(was, is[kept]):
			statements += alter + " RENAME COLUMN " + sqltext.Quote(name) + " TO " + sqltext.Quote(is[kept]) + ";\n"
			kept++
		default:
			drops += alter + " DROP COLUMN " + sqltext.Quote(name) + ";\n"
		}
	}
	for _, def := range defs[kept:len(is)] {
		add, err := oneStatement(alter + " ADD COLUMN " + def)
		if err != nil {
			return "", err
		}
		statements += add
	}
	return statements + drops, nil
}
