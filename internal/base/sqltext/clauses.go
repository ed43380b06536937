package sqltext

import (
	"slices"
	"strings"
)

// closing returns the place of the bracket that closes the one at open, or of the last token if none does.
func closing(list []Token, open int) int {
	depth := 0
	for at := open; at < len(list); at++ {
		if list[at].Is("(") {
			depth++
		} else if list[at].Is(")") {
			depth--
		}
		if depth == 0 {
			return at
		}
	}
	return len(list) - 1
}

// keyword returns the place of the first run of these words that is outside brackets, or -1.
func keyword(list []Token, words ...string) int {
	for at := 0; at+len(words) <= len(list); at++ {
		if slices.EqualFunc(list[at:at+len(words)], words, func(t Token, word string) bool { return t.Is(word) }) {
			return at
		}
		if list[at].Is("(") {
			at = closing(list, at)
		}
	}
	return -1
}

// IsConstraint reports whether a part of a CREATE TABLE statement is a constraint rather than a column.
func (p Part) IsConstraint() bool {
	return Tokens(p.Text)[0].Is("constraint", "primary", "unique", "check", "foreign")
}

// Type returns the declared type in a column's definition, or "".
func Type(definition string) string {
	list := Tokens(definition)
	end := 1
	for end < len(list) && !list[end].Is("constraint", "primary", "not", "null", "unique", "check", "default", "collate", "references", "generated", "as") {
		end++
	}
	if end == 1 {
		return ""
	}
	return definition[list[1].start:list[end-1].end]
}

// NotNull reports whether a column's definition forbids NULL.
func NotNull(definition string) bool { return keyword(Tokens(definition), "not", "null") >= 0 }

// DefaultValue returns an expression for the default in a column's definition, constant or not. It is "" for NULL.
func DefaultValue(definition string) string {
	list := Tokens(definition)
	for at := 1; at+1 < len(list); at++ {
		if !list[at].Is("default") || list[at-1].Is("set") { // ON DELETE SET DEFAULT
			continue
		}
		first, constant := list[at+1], Default(definition)
		switch {
		case first.Is("("):
			return definition[first.start:list[closing(list, at+1)].end]
		case first.Is("null"):
			return ""
		case first.Is("true", "false", "current_time", "current_date", "current_timestamp"):
			return first.Text
		case first.kind == word && (first.quoted || first.Text[0] > '9' && constant == first.Text): // a name stands for itself
			return "'" + strings.ReplaceAll(first.Text, "'", "''") + "'"
		}
		return constant
	}
	return ""
}

// Formula returns the expression in a generated column's definition, or "", and whether its value is stored.
func Formula(definition string) (expression string, stored bool) {
	list := Tokens(definition)
	at := keyword(list, "as", "(")
	if at < 0 {
		return "", false
	}
	end := closing(list, at+1)
	return definition[list[at+1].start:list[end].end], end+1 < len(list) && list[end+1].Is("stored")
}

// References returns the parent that a CREATE TABLE statement gives one column by itself, as in "REFERENCES p(id)", or "".
func References(sql, column string) string {
	for _, item := range Split(sql).Items {
		at := keyword(item, "references")
		own := Fold(item[0].Text) == Fold(column) && keyword(item, "foreign", "key") < 0
		if at < 0 || at+1 == len(item) || !own && (at < 3 || !item[at-3].Is("(") || Fold(item[at-2].Text) != Fold(column)) {
			continue
		}
		end := at + 1
		if end+1 < len(item) && item[end+1].Is("(") {
			end = closing(item, end+1)
		}
		return sql[item[at].start:item[end].end]
	}
	return ""
}

// Calls yields the name, folded, and the text of each call of a function in an expression. A CAST counts as one.
func Calls(expression string) func(yield func(name, call string) bool) {
	return func(yield func(name, call string) bool) {
		list := Tokens(expression)
		for at, t := range list {
			if t.kind != word || at+1 == len(list) || !list[at+1].Is("(") || at > 0 && list[at-1].Is("as") ||
				t.Is("in", "and", "or", "not", "when", "then", "else", "case", "is", "between", "where", "from", "as", "check", "default") {
				continue
			}
			if !yield(Fold(t.Text), expression[t.start:list[closing(list, at+1)].end]) {
				return
			}
		}
	}
}

// Index returns the expressions that a CREATE INDEX statement sorts by, and the condition of a partial index.
func Index(sql string) (terms []string, where string) {
	s := Split(sql)
	for _, item := range s.Items {
		if len(item) > 1 && item[len(item)-1].Is("asc", "desc") {
			item = item[:len(item)-1]
		}
		terms = append(terms, sql[item[0].start:item[len(item)-1].end])
	}
	if len(s.Tail) > 1 {
		where = sql[s.Tail[1].start:s.Tail[len(s.Tail)-1].end]
	}
	return terms, where
}

// HasOption reports whether a module has a NAME=VALUE argument, even an empty one.
func HasOption(sql, name string) bool {
	return slices.ContainsFunc(Split(sql).Items, func(item []Token) bool {
		return len(item) > 1 && Fold(item[0].Text) == name && item[1].Is("=")
	})
}

// Bind returns a statement with text in the place of each of its ? parameters.
func Bind(sql string, values []string) string {
	var out strings.Builder
	done := 0
	for _, t := range Tokens(sql) {
		if t.Is("?") && len(values) > 0 {
			out.WriteString(sql[done:t.start] + values[0])
			done, values = t.end, values[1:]
		}
	}
	return out.String() + sql[done:]
}

// Trigger is a CREATE TRIGGER statement, taken apart.
type Trigger struct {
	Firing     string // as in "AFTER UPDATE OF a"
	Event      string // insert, update or delete
	When       string // the clause with its keyword, or ""
	Statements []string
}

// TriggerOf takes a trigger apart. It is the zero Trigger if sql is not one as sqlite_schema holds them.
func TriggerOf(sql string) (t Trigger) {
	list := Tokens(sql)
	event := slices.IndexFunc(list, func(t Token) bool { return t.Is("insert", "update", "delete") })
	on := keyword(list, "on")
	if event < 3 || on < event {
		return t
	}
	begin := on + 2
	for begin+1 < len(list) && (!list[begin].Is("begin") || !list[begin+1].Is("insert", "replace", "update", "delete", "select", "with", "values")) {
		begin++
	}
	if begin+1 >= len(list) {
		return t
	}
	t.Firing, t.Event = sql[list[3].start:list[on-1].end], Fold(list[event].Text)
	if when := keyword(list[:begin], "when"); when > on {
		t.When = sql[list[when].start:list[begin-1].end]
	}
	for start, at := begin+1, begin+1; at < len(list); at++ {
		if list[at].Is(";") && at > start {
			t.Statements, start = append(t.Statements, sql[list[start].start:list[at-1].end]), at+1
		}
	}
	return t
}

// Target returns the table that an INSERT, UPDATE or DELETE in a trigger writes to, or "".
func Target(statement string) string {
	list := Tokens(statement)
	if len(list) == 0 || !list[0].Is("insert", "replace", "update", "delete") {
		return ""
	}
	for at := 1; at < len(list); at++ {
		if list[at].Is("or") {
			at++
		} else if !list[at].Is("into", "from") {
			return list[at].Text
		}
	}
	return ""
}

// Key returns the columns of the primary key that a CREATE TABLE statement declares.
func Key(sql string) (names []string) {
	for _, item := range Split(sql).Items {
		at := keyword(item, "primary", "key")
		if at < 0 {
			continue
		}
		if at+2 == len(item) || !item[at+2].Is("(") {
			return []string{item[0].Text}
		}
		for _, term := range Split(sql[item[at].start:]).Items {
			names = append(names, term[0].Text)
		}
	}
	return names
}
