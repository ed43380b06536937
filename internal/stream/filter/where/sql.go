package where

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/expr-lang/expr/builtin"
)

// bareImage stands for the image of a column that is named without one.
const bareImage = "$row"

// sqlMark is put round the right side of =, <>, IN (...) and LIKE, which are unknown for NULL where == and != are not.
const sqlMark = "$sql"

const (
	sqlString = `'(?:[^']|'')*'`
	escape    = `\\[abfnrtvxXuU0-3\\'"?]`
	isoDate   = `(?:19|20)\d\d-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?Z?)?\b`
	otherDate = `(?:19|20)\d\d[-/.]\d\d?[-/.]\d\d?\b|\d\d?[-/.]\d\d?[-/.](?:19|20)\d\d\b`
	word      = `[#$]?[\pL_][\pL\pN_$]*`
)

func anchored(pattern string) *regexp.Regexp { return regexp.MustCompile(`^(?:` + pattern + `)`) }

var (
	space = anchored(`(?:\s|\x{a0}|//.*|/\*(?s:.*?)\*/)*`)
	// A string that the Expr language cannot read has no escapes, as in SQL.
	exprString = anchored(`[bB]?(?:'(?:[^'\\\n]|''|` + escape + `)*'|"(?:[^"\\]|""|\\.)*")|` + "`(?:[^`]|``)*`")
	rawString  = anchored(sqlString)
	blobString = anchored(`[xX]'(?:[[:xdigit:]]{2})*'`)
	anyToken   = anchored(isoDate + `|` + otherDate + `|` + word + `|\d\w*|<>|[=!<>]=|&&|\|\||\?[.?]|\.\.|(?s:.)`)
	isISODate  = anchored(isoDate)
	isDate     = anchored(otherDate)
	isWord     = anchored(word)
	bracketed  = anchored(`\[[^\]]*\]`)
	// bracketedName is the rest of [Unit Price] where an operator follows it, as none does a list.
	bracketedName = anchored(`([\pL_][^][,.'"()]*)\]\s*(?:[-=<>!+*/]|(?i:is|not|in|like|between)\b)`)
	oneLiteral    = anchored(`\s*(?:[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?|` + sqlString + `|"[^"]*"|nil|true|false|\$blob\('\w*'\))\s*$`)
)

// The tokens before which a part of an expression ends, in small letters.
var (
	endsGroup   = []string{"", ")", "]", "}"}
	endsItem    = append([]string{","}, endsGroup...)
	endsTerm    = append([]string{"and", "or", "&&", "||", "?", ":", ";", "|"}, endsItem...)
	endsOperand = append([]string{"=", "==", "!=", "<>", "<", "<=", ">", ">=", "is", "not", "in", "like", "between", "escape"}, endsTerm...)
)

// synonyms gives the Expr language's word for each of SQL's, and for its own in small letters.
var synonyms = map[string]string{
	"null": "nil", "nil": "nil", "true": "true", "false": "false", "old": "before", "new": "after", "before": "before", "after": "after", "key": "key", "$env": "$env",
}

var infixes = map[string]string{
	"and": "and", "or": "or", "contains": "contains", "matches": "matches", "regexp": "matches", "startswith": "startsWith", "endswith": "endsWith", "else": "else",
}

var processFields = map[string]string{"command": "process", "user": "login", "pid": "process$pid", "unit": "process$unit"}

// translator puts SQL's spellings into the Expr language, and leaves that language's own as they are.
type translator struct {
	rest      string
	variables []string // declared by let
	depth     int
	inMap     bool // a word before a colon is a key
	err       error
}

func fromSQL(text string) (string, error) {
	t := translator{rest: text}
	t.accept("where")
	source := t.until(endsGroup)
	return source + t.rest, t.err // the library reports a bracket that closes nothing
}

func (t *translator) fail(format string, args ...any) {
	t.err, t.rest = cmp.Or(t.err, fmt.Errorf(format, args...)), ""
}

func (t *translator) peek() string {
	t.rest = t.rest[len(space.FindString(t.rest)):]
	for _, pattern := range []*regexp.Regexp{blobString, exprString, rawString} {
		if token := pattern.FindString(t.rest); token != "" {
			return token
		}
	}
	return anyToken.FindString(t.rest)
}

func (t *translator) next() string {
	token := t.peek()
	t.rest = t.rest[len(token):]
	return token
}

func (t *translator) accept(word string) bool {
	found := strings.EqualFold(t.peek(), word)
	if found {
		t.next()
	}
	return found
}

// until translates up to one of these tokens, outside any brackets.
func (t *translator) until(ends []string) string {
	const deepest = 200
	if t.depth++; t.depth > deepest {
		t.fail("it is nested more than %d levels deep", deepest)
	}
	defer func() { t.depth-- }()
	var out strings.Builder
	afterOperand := false
	for {
		before := len(t.rest)
		token := strings.ToLower(t.peek())
		if slices.Contains(ends, token) {
			return out.String()
		}
		if len(t.rest) < before { // the library needs 1e-5 and ** in one piece
			out.WriteByte(' ')
		}
		var text string
		if afterOperand {
			text, afterOperand = t.operator()
		} else {
			text, afterOperand = t.operand()
		}
		out.WriteString(text)
	}
}

// operand translates what stands where a value is due, and reports whether that was the value.
func (t *translator) operand() (text string, done bool) {
	token := t.next()
	switch lower := strings.ToLower(token); {
	case lower == "not" || lower == "!": // it covers a whole comparison, as in SQL
		return "not (" + t.until(endsTerm) + ")", true
	case token == "let":
		t.variables = append(t.variables, t.next())
		return "let " + t.variables[len(t.variables)-1] + " " + t.next(), false
	case token == "if":
		return token, false
	case token == ".":
		return t.member(), true
	case token == "[" && bracketedName.MatchString(t.rest):
		var name string
		name, t.rest, _ = strings.Cut(t.rest, "]")
		return fmt.Sprintf("%s[%q]", bareImage, name), true
	case strings.ContainsAny(token, "‘’“”„") && utf8.RuneCountInString(token) == 1:
		t.fail("%s is a word processor's quote; type ' round text, and \" round a column's name", token)
	case token == "(" || token == "[" || token == "{":
		return t.group(token), true
	case isISODate.MatchString(token):
		return "'" + token + "'", true
	case isDate.MatchString(token):
		t.fail("%s would be read as a sum; write a date in quotes, as '2026-12-21'", token)
	case blobString.MatchString(token):
		return "$blob(" + token[1:] + ")", true
	case exprString.MatchString(token) || rawString.MatchString(token):
		if image := synonyms[strings.ToLower(unquoteName(token))]; slices.Contains(imageNames, image) && t.peek() == "." {
			return image, true
		}
		return stringLiteral(token), true
	case isWord.MatchString(token):
		return t.name(token), true
	}
	return token, token == "#" || token != "" && token[0] >= '0' && token[0] <= '9'
}

// operator translates what follows a value, and reports whether the result ends with a value too.
func (t *translator) operator() (text string, done bool) {
	negated := t.accept("not")
	not, equals := "", " == "
	if negated {
		not, equals = " not", " != "
	}
	token := t.next()
	switch lower := strings.ToLower(token); lower {
	case ".", "?.":
		if token == "?." && t.peek() == "[" {
			return token, true
		}
		return strings.TrimSuffix(token, ".") + t.member(), true
	case "(", "[", "{":
		return t.group(token), true
	case "=":
		return not + " == " + sqlMark + "(" + t.until(endsOperand) + ")", true
	case "<>":
		return not + " != " + sqlMark + "(" + t.until(endsOperand) + ")", true
	case "is":
		if t.accept("not") != (t.accept("distinct") && t.accept("from")) {
			return not + " != ", false
		}
		return not + " == ", false
	case "isnull", "notnull", "null":
		if negated || lower == "notnull" {
			return " != nil", true
		} else if lower == "isnull" {
			return " == nil", true
		}
	case "in":
		if t.accept("(") {
			return not + " in " + t.list(), true
		}
		return not + " in ", false
	case "like", "ilike":
		return equals + sqlMark + "(" + t.pattern() + ")", true
	case "between":
		low := t.until(endsOperand)
		if !t.accept("and") {
			t.fail("BETWEEN needs two values, with AND between them")
		}
		return not + " in (" + low + ")..(" + t.until(endsOperand) + ")", true
	default:
		if infix, known := infixes[lower]; known {
			return not + " " + infix + " ", false
		}
	}
	return not + token, false
}

func (t *translator) group(open string) string {
	defer func(was bool) { t.inMap = was }(t.inMap)
	t.inMap = open == "{"
	inside := t.until(endsGroup)
	return open + inside + t.next()
}

// list translates the rest of IN (...), where one item that is no literal is a list or a range of the Expr language.
func (t *translator) list() string {
	items := []string{t.until(endsItem)}
	for t.accept(",") {
		items = append(items, t.until(endsItem))
	}
	if t.next() != ")" {
		t.fail("the list after IN has no closing bracket")
	}
	if len(items) == 1 && items[0] != "" && !oneLiteral.MatchString(items[0]) {
		return "(" + items[0] + ")"
	}
	return sqlMark + "([" + strings.Join(items, ",") + "])"
}

// pattern translates the rest of LIKE. A backslash in it is SQL's, and escapes nothing unless ESCAPE says so.
func (t *translator) pattern() string {
	part := func() string {
		t.peek()
		if literal := rawString.FindString(t.rest); literal != "" {
			t.rest = rawLiteral(literal) + t.rest[len(literal):]
		}
		return t.until(endsOperand)
	}
	pattern, escape := part(), "''"
	if t.accept("escape") {
		escape = part()
	}
	return "$like(" + pattern + ", " + escape + ")"
}

// member translates what follows a dot.
func (t *translator) member() string {
	token := t.peek()
	if token == "[" {
		token = bracketed.FindString(t.rest)
	}
	t.rest = t.rest[len(token):]
	if len(token) > 1 && strings.ContainsAny(token[:1], "\"'`[") {
		return fmt.Sprintf("[%q]", unquoteName(token))
	}
	return "." + token
}

// name translates a word that stands where a value is due.
func (t *translator) name(token string) string {
	lower, following := strings.ToLower(token), t.peek()
	switch {
	case slices.Contains(t.variables, token) || token[0] == '#' || following == ":" && t.inMap:
		return token
	case following == "(":
		return t.function(token)
	case lower == "process" && t.accept("."):
		field, known := processFields[strings.ToLower(t.next())]
		if !known {
			t.fail("a process has pid, user, command and unit")
		}
		return field
	case synonyms[lower] != "":
		return synonyms[lower]
	case slices.Contains(labelNames, lower):
		return lower
	}
	return fmt.Sprintf("%s[%q]", bareImage, token)
}

func (t *translator) function(name string) string {
	switch strings.ToLower(name) {
	case "length":
		return "len"
	case "coalesce", "ifnull":
		var values []string
		for t.next(); len(values) == 0 || t.accept(","); {
			values = append(values, "("+t.until(endsItem)+")")
		}
		return "(" + strings.Join(values, " ?? ") + t.next()
	}
	if at := slices.IndexFunc(builtin.Names, func(known string) bool { return strings.EqualFold(known, name) }); at >= 0 {
		return builtin.Names[at]
	}
	t.err = cmp.Or(t.err, errors.New("there is no function "+name))
	return name
}

// unquoteName takes SQL's quotes off a name.
func unquoteName(token string) string {
	last := token[len(token)-1:]
	return strings.ReplaceAll(token[1:len(token)-1], last+last, last)
}

// stringLiteral spells a string for the library, in the same quotes.
func stringLiteral(token string) string {
	if !exprString.MatchString(token) {
		return rawLiteral(token)
	}
	open, mark := strings.IndexAny(token, "\"'`")+1, token[len(token)-1:]
	if mark == "`" {
		return token
	}
	doubled := strings.NewReplacer(`\\`, `\\`, `\`+mark, `\`+mark, mark+mark, `\`+mark)
	return token[:open] + doubled.Replace(token[open:len(token)-1]) + mark
}

var escaper = strings.NewReplacer(`\`, `\\`, `'`, `\'`, "\n", `\n`)

func rawLiteral(token string) string { return "'" + escaper.Replace(unquoteName(token)) + "'" }
