package query

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/ncruces/go-sqlite3"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"afterlook/internal/base/fault"
	"afterlook/internal/base/sqltext"
)

// maxSQL is the limit on the length of the statements.
const maxSQL = 1 << 20

// Read reads statements as an editor saved them: in UTF-8 or, with a byte order mark, in UTF-16.
func Read(in io.Reader) (string, error) {
	sql, err := io.ReadAll(io.LimitReader(transform.NewReader(in, unicode.BOMOverride(encoding.Nop.NewDecoder())), maxSQL+1))
	return string(sql), err
}

// tidy takes off the marks that an editor puts round a file. It gives LF to a file whose
// lines end in a bare CR, where SQLite would take all that follows a -- for part of that comment.
func tidy(sql string) string {
	sql = strings.TrimSuffix(strings.TrimPrefix(sql, "\ufeff"), "\x1a")
	if !strings.Contains(strings.TrimSuffix(sql, "\n"), "\n") {
		return strings.ReplaceAll(sql, "\r", "\n")
	}
	return sql
}

// span is where a statement stands in the SQL, from its first token.
type span struct{ start, end int }

// statementsOf cuts SQL where SQLite would, which copies all the text that it is given to prepare one statement.
func statementsOf(sql string) (list []span) {
	tokens := sqltext.Tokens(sql)
	for first, i := 0, 0; i < len(tokens); i++ {
		if !tokens[i].Is(";") && i+1 < len(tokens) {
			continue
		}
		if i+1 < len(tokens) && inTrigger(tokens[first:i]) {
			continue
		}
		if !tokens[first].Is(";") {
			start, _ := tokens[first].Span()
			_, end := tokens[i].Span()
			list = append(list, span{start, end})
		}
		first = i + 1
	}
	return list
}

// inTrigger reports whether the tokens start a trigger and do not end it, so that a semicolon belongs to its body.
func inTrigger(tokens []sqltext.Token) bool {
	noun := slices.IndexFunc(tokens, func(t sqltext.Token) bool { return !t.Is("explain", "query", "plan", "create", "temp", "temporary") })
	last := len(tokens) - 1
	return noun > 0 && tokens[noun].Is("trigger") && (!tokens[last].Is("end") || !tokens[last-1].Is(";"))
}

func checkText(sql string) error {
	switch {
	case strings.Contains(sql, "\x00") || !utf8.ValidString(sql):
		return fault.Usagef("the SQL is not text in UTF-8; save it as that, or as UTF-16 with a byte order mark")
	case sqltext.Blank(sql):
		return fault.Usagef("there is no SQL to run; give it as the operand, or on standard input")
	case sqltext.Tokens(sql)[0].Is("."):
		return fault.Usagef("dot-commands belong to the sqlite3 shell; for the tables and their definitions, run: SELECT name, sql FROM sqlite_schema")
	}
	return nil
}

// namesSchema reports whether SQL may refer to a schema: before a dot, or as the argument of a pragma.
func namesSchema(sql, name string) bool {
	tokens, anywhere := sqltext.Tokens(sql), readsCatalogue(sql)
	for i, t := range tokens {
		if sqltext.Fold(t.Text) == name && (i+1 < len(tokens) && tokens[i+1].Is(".") || anywhere) {
			return true
		}
	}
	return false
}

// readsCatalogue reports whether SQL may read what every database has, even an empty one.
func readsCatalogue(sql string) bool {
	return slices.ContainsFunc(sqltext.Tokens(sql), func(t sqltext.Token) bool {
		word := sqltext.Fold(t.Text)
		return strings.HasPrefix(word, "sqlite_") || strings.HasPrefix(word, "pragma") || word == "dbstat"
	})
}

// mistake reports an error in one statement of the SQL, with its line and a mark under its place.
func mistake(sql string, in span, err error) error {
	offset := in.start
	if e, ok := errors.AsType[*sqlite3.Error](err); ok && e.SQL() != "" && strings.HasSuffix(sql[in.start:in.end], e.SQL()) {
		offset = in.end - len(e.SQL())
	}
	start := strings.LastIndexByte(sql[:offset], '\n') + 1
	line, _, _ := strings.Cut(sql[start:], "\n")
	line = strings.NewReplacer("\t", " ", "\r", " ").Replace(line)
	before, after := []rune(line[:offset-start]), []rune(line[offset-start:])
	const shown = 60
	lead := before[max(len(before)-shown, 0):]
	message := strings.TrimPrefix(strings.TrimPrefix(err.Error(), "sqlite3: "), "SQL logic error: ")
	return fault.Usagef("line %d, column %d: %s\n  %s%s\n  %s^%s", strings.Count(sql[:start], "\n")+1, len(before)+1, message,
		string(lead), string(after[:min(len(after), shown)]), strings.Repeat(" ", len(lead)), pasted(sql[in.start:in.end]))
}

// pasted names what a statement may have brought from a web page or a word processor. SQLite reads it as part of a name.
func pasted(sql string) string {
	for _, t := range sqltext.Tokens(sql) {
		switch start, _ := t.Span(); {
		case strings.HasPrefix(sql[start:], "```"):
			return "\nremove the ``` lines round the SQL"
		case strings.ContainsRune(`'"[`+"`", rune(sql[start])):
		case strings.ContainsAny(t.Text, "‘’“”"):
			return "\nthe SQL has a word processor's quotes; type ' round text, and \" round a name"
		case strings.ContainsAny(t.Text, "\u00a0\u202f\u200b\u3000"):
			return "\nthe SQL has a no-break space, or another that is not plain; type the spaces again"
		}
	}
	return ""
}

// hintPrefix starts a text that no key is. So "key IS NOT" that text always holds, and can carry a list of values to trail.changes.
const hintPrefix = "afterlook key hint "

const (
	keyColumn = `((?:\w+ \. ){0,2}key)`
	keyPath   = `'(?:\$\.)?\w+'`
	constant  = `(?:(?:- )?\d+|'[^{\[']*')` // text that starts like JSON could equal a whole object
)

// keyTest matches, in tokens that are joined by spaces, a test of one column of a key against constants.
var keyTest = regexp.MustCompile(`^(?:` + keyColumn + ` - > > ` + keyPath + `|json_extract \( ` + keyColumn + ` , ` + keyPath + ` \))` +
	` (?:= (?:= )?(` + constant + `)|in \( (` + constant + `(?: , ` + constant + `)*) \))`)

// withKeyHints lets trail.changes see tests such as key->>'id' = 7: SQLite shows a virtual table only those on a bare column.
// It joins each to a hint, which changes the meaning of no statement, whichever table the column belongs to.
func withKeyHints(sql string) string {
	tokens := sqltext.Tokens(sql)
	var out strings.Builder
	done, between := 0, false
	for i, t := range tokens {
		opens := t.Is("where", "on", "(", "or") || t.Is("and") && !between
		between = t.Is("between") || between && !t.Is("and")
		if !opens {
			continue
		}
		if start, end, hint := keyHint(sql, tokens[i+1:]); hint != "" && start >= done {
			fmt.Fprintf(&out, "%s(%s AND %s)", sql[done:start], sql[start:end], hint)
			done = end
		}
	}
	return out.String() + sql[done:]
}

// keyHint returns the hint for a key test that the tokens start with, and where that test stands in the SQL.
func keyHint(sql string, tokens []sqltext.Token) (start, end int, hint string) {
	const longest, leadIn = 2000, 7
	if !sqltext.Has(tokens[:min(len(tokens), leadIn)], "key") {
		return 0, 0, ""
	}
	var text strings.Builder
	last := map[int]int{} // each token's number, by where it ends in the text
	for i, t := range tokens[:min(len(tokens), longest)] {
		from, to := t.Span()
		if sql[from] == '\'' {
			text.WriteString(sql[from:to])
		} else {
			text.WriteString(sqltext.Fold(sql[from:to]))
		}
		last[text.Len()] = i
		text.WriteByte(' ')
	}
	m := keyTest.FindStringSubmatch(text.String())
	if m == nil {
		return 0, 0, ""
	}
	n, whole := last[len(m[0])]
	closers := []string{")", ";", "and", "or", "where", "group", "order", "limit", "union", "except", "intersect", "join", "left", "inner", "cross"}
	if !whole || n+1 < len(tokens) && !tokens[n+1].Is(closers...) { // what follows may bind tighter
		return 0, 0, ""
	}
	start, _ = tokens[0].Span()
	_, end = tokens[n].Span()
	return start, end, fmt.Sprintf("%s IS NOT '%s' || json_array(%s)", m[1]+m[2], hintPrefix, m[3]+m[4])
}
