package where

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/expr-lang/expr/ast"
)

// checker refuses what cannot depend on the row, which is never what was meant: after.id = 1 OR 2.
// First it reads as a column what would otherwise make a comparison constant: "status" <> "paid".
type checker struct {
	source        []rune
	asSQL         map[*ast.BinaryNode]bool // comparisons that were spelt as in SQL
	hasNot        bool
	quotedTexts   []string          // those that SQL would take for columns
	tables, areas []*ast.StringNode // what table and area are compared with
	root          ast.Node
	err           error
}

func newChecker(source string) *checker {
	return &checker{source: []rune(source), asSQL: map[*ast.BinaryNode]bool{}}
}

var (
	comparisons = []string{"==", "!=", "<", "<=", ">", ">=", "in", "contains", "matches", "startsWith", "endsWith"}
	// keywords are the values that some names in scope can have.
	keywords = map[string][]string{
		"op":          {"insert", "update", "delete", "create", "alter", "drop"},
		"attribution": {"context", "run", "shared", "none"},
	}
)

func (c *checker) refuse(format string, args ...any) {
	c.err = cmp.Or(c.err, fmt.Errorf(format, args...))
}

// Visit checks one node of the expression, after its children.
func (c *checker) Visit(node *ast.Node) {
	switch n := (*node).(type) {
	case *ast.UnaryNode:
		if n.Operator == "not" {
			c.hasNot = true
			c.term(n.Node)
		}
	case *ast.BinaryNode:
		if slices.Contains(comparisons, n.Operator) {
			c.comparison(n)
		} else if junction(n) != "" {
			c.term(n.Left)
			c.term(n.Right)
			c.exclusive(n)
			c.decided(n)
		}
	}
	c.root = *node
}

// finish checks the expression as a whole. It must come before the first rewriting.
func (c *checker) finish() {
	if !is[*ast.IntegerNode](c.root) {
		c.term(c.root)
	}
	c.root = nil
}

func (c *checker) comparison(n *ast.BinaryNode) {
	if marked, ok := n.Right.(*ast.CallNode); ok && marked.Callee.String() == sqlMark {
		if len(marked.Arguments) != 1 {
			c.refuse("a comparison has nothing on its right")
			return
		}
		n.Right = marked.Arguments[0]
		c.asSQL[n] = !is[*ast.NilNode](n.Left) && !is[*ast.NilNode](n.Right) // = NULL is meant as IS NULL
	}
	if isConstant(n) {
		quoted := quotedNames{source: c.source}
		ast.Walk(&n.Left, &quoted)
		ast.Walk(&n.Right, &quoted)
	}
	for _, side := range []ast.Node{n.Left, n.Right} {
		if text, quoted := quotedName(c.source, side); quoted && n.Operator != "in" {
			c.quotedTexts = append(c.quotedTexts, text.Value)
		}
	}
	if n.Left.String() == n.Right.String() && !isConstant(n) {
		c.refuse("%s is compared with itself; to see whether a column changed, compare before and after", spell(n.Left))
	}
	if n.Operator == "==" || n.Operator == "!=" || n.Operator == "in" {
		c.keyword(n.Left, n.Right)
		c.keyword(n.Right, n.Left)
	}
	if span, ok := n.Right.(*ast.BinaryNode); ok && span.Operator == ".." && descending(span.Left, span.Right) {
		c.refuse("nothing lies between %s and %s; put the lower first", span.Left, span.Right)
	}
	c.side(&n.Left, n.Right)
	if n.Operator != "in" {
		c.side(&n.Right, n.Left)
	}
}

// side checks a name in scope against what it is compared with.
func (c *checker) side(node *ast.Node, other ast.Node) {
	name, isName := (*node).(*ast.IdentifierNode)
	if !isName {
		return
	}
	whole := slices.ContainsFunc(items(other), func(v ast.Node) bool {
		return is[*ast.NilNode](v) || is[*ast.MapNode](v) || slices.Contains(imageNames, v.String())
	})
	switch {
	case name.Value == "key" && !whole:
		*node = call("$key")
	case slices.Contains(imageNames, name.Value) && !whole && isConstant(other):
		c.refuse("%s is a whole row; name one of its columns, as in %[1]s.price", name.Value)
	}
}

// descending reports whether two literal numbers, or two literal dates, stand in falling order.
func descending(a, b ast.Node) bool {
	x, errA := strconv.ParseFloat(a.String(), 64)
	y, errB := strconv.ParseFloat(b.String(), 64)
	if errA == nil && errB == nil {
		return x > y
	}
	first, last := strings.Trim(a.String(), `"`), strings.Trim(b.String(), `"`)
	return isISODate.MatchString(first) && isISODate.MatchString(last) && first[:dayLength] > last[:dayLength]
}

// keyword refuses a value that op or attribution never has, and notes the tables and areas that are named.
func (c *checker) keyword(name, values ast.Node) {
	known := keywords[name.String()]
	for _, v := range items(values) {
		switch text, ok := v.(*ast.StringNode); {
		case !ok || text.Value == "" && known == nil:
		case name.String() == "table":
			c.tables = append(c.tables, text)
		case name.String() == "area":
			c.areas = append(c.areas, text)
		case known != nil && !slices.Contains(known, strings.ToLower(text.Value)):
			c.refuse("%s is never %q; it is one of %s", name, text.Value, strings.Join(known, ", "))
		}
	}
}

// items returns the values of a list, or else the one value.
func items(n ast.Node) []ast.Node {
	if list, ok := n.(*ast.ArrayNode); ok {
		return list.Nodes
	}
	return []ast.Node{n}
}

// term refuses a part of AND, OR or NOT that is constant, other than the TRUE or 1=1 with which a script starts a list.
func (c *checker) term(n ast.Node) {
	bit := func(n ast.Node) bool { i, ok := n.(*ast.IntegerNode); return ok && i.Value <= 1 }
	switch b, binary := n.(*ast.BinaryNode); {
	case !isConstant(n), is[*ast.BoolNode](n), binary && (junction(b) != "" || bit(b.Left) && bit(b.Right)):
	default:
		c.refuse("%s is the same for every row, since it names no column; write each comparison in full, or list the values as in after.id IN (1, 2)", spell(n))
	}
}

// decided refuses x OR TRUE and x AND FALSE, where x makes no difference.
func (c *checker) decided(n *ast.BinaryNode) {
	for _, side := range []ast.Node{n.Left, n.Right} {
		truth, constant := false, false
		switch side := side.(type) {
		case *ast.BoolNode:
			truth, constant = side.Value, true
		case *ast.BinaryNode:
			truth = (side.Left.String() == side.Right.String()) == (side.Operator == "==")
			constant = isConstant(side) && (side.Operator == "==" || side.Operator == "!=")
		}
		if constant && truth == (junction(n) == "or") {
			c.refuse("%s %s gives the same answer for every row; write each comparison in full", strings.ToUpper(junction(n)), spell(side))
		}
	}
}

// exclusive refuses x = 1 AND x = 2, which no row meets, and x <> 1 OR x <> 2, which all do.
func (c *checker) exclusive(n *ast.BinaryNode) {
	op, outcome := "==", "no row is both %s and %s; write IN (%[1]s, %[2]s), or OR"
	if junction(n) == "or" {
		op, outcome = "!=", "every row differs from %s or from %s; write NOT IN (%[1]s, %[2]s), or AND"
	}
	values := map[string]string{}
	for _, term := range terms(n, junction(n)) {
		b, ok := term.(*ast.BinaryNode)
		if !ok || b.Operator != op || !is[*ast.IntegerNode](b.Right) && !is[*ast.StringNode](b.Right) {
			continue
		}
		if other, met := values[b.Left.String()]; met && other != b.Right.String() {
			c.refuse("in %s, %s", spell(b.Left), fmt.Sprintf(outcome, other, b.Right))
		}
		values[b.Left.String()] = b.Right.String()
	}
}

// junction returns "and" or "or" for those operators in either spelling, and otherwise "".
func junction(n *ast.BinaryNode) string {
	return map[string]string{"and": "and", "&&": "and", "or": "or", "||": "or"}[n.Operator]
}

func terms(n ast.Node, joinedBy string) []ast.Node {
	if b, ok := n.(*ast.BinaryNode); ok && junction(b) == joinedBy {
		return append(terms(b.Left, joinedBy), terms(b.Right, joinedBy)...)
	}
	return []ast.Node{n}
}

func is[T ast.Node](n ast.Node) bool {
	_, ok := n.(T)
	return ok
}

func isConstant(n ast.Node) bool {
	return ast.Find(n, func(n ast.Node) bool {
		name, isName := n.(*ast.IdentifierNode)
		return isName && name.Value != "$like" && name.Value != "$blob" || is[*ast.PointerNode](n)
	}) == nil
}

func spell(n ast.Node) string {
	return strings.NewReplacer(bareImage+".", "", bareImage, "", "$key()", "key").Replace(n.String())
}

// quotedNames reads the first string in double quotes or backquotes as a column, and later ones as columns where a row has them.
type quotedNames struct {
	source []rune
	found  bool
}

func (q *quotedNames) Visit(node *ast.Node) {
	text, quoted := quotedName(q.source, *node)
	if !quoted {
		return
	}
	if q.found {
		*node = call("$columnOrText", text)
		return
	}
	*node, q.found = &ast.MemberNode{Node: &ast.IdentifierNode{Value: bareImage}, Property: text}, true
}

func quotedName(source []rune, n ast.Node) (*ast.StringNode, bool) {
	text, ok := n.(*ast.StringNode)
	return text, ok && source[text.Location().From] != '\''
}
