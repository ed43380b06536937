package where

import (
	"fmt"
	"slices"
	"strings"

	"github.com/expr-lang/expr/ast"
)

// An expression is rewritten so that names match in any case, and so that NULL, where the
// library would fail, is an unknown value as in SQL. It is nil, and so is an unknown truth.

var (
	imageNames = []string{"before", "after", "key", bareImage}
	// nullSafe are the functions that have something to say about NULL.
	nullSafe = []string{"type", "toJSON"}
	// searches are the functions whose closure must give true or false.
	searches = []string{"all", "any", "none", "one", "count", "filter", "find", "findIndex", "findLast", "findLastIndex"}
)

type rewriter struct {
	*Condition
	checked   *checker
	variables int
}

// Visit rewrites one node of the expression, after its children.
func (c *rewriter) Visit(node *ast.Node) {
	if c.checked.root != nil {
		c.checked.finish()
		c.readNames(c.checked)
	}
	switch n := (*node).(type) {
	case *ast.IdentifierNode:
		if slices.Contains(imageNames, n.Value) {
			c.images++
		} else if name, _, _ := strings.Cut(n.Value, "$"); slices.Contains(labelNames, name) {
			c.labels = append(c.labels, name)
		}
	case *ast.MemberNode:
		c.member(node, n)
	case *ast.SliceNode:
		c.guard(node, &n.Node)
	case *ast.ConditionalNode:
		n.Cond = isTrue(n.Cond)
	case *ast.BuiltinNode:
		c.builtin(node, n)
	case *ast.UnaryNode:
		if n.Operator == "!" || n.Operator == "not" {
			n.Node = call("$truth", n.Node)
			c.guard(node, &n.Node)
		} else if !isLiteral(n.Node) {
			ast.Patch(node, c.operation(n.Operator, &ast.IntegerNode{}, n.Node, false))
		}
	case *ast.BinaryNode:
		c.binary(node, n)
	}
}

func (c *rewriter) member(node *ast.Node, n *ast.MemberNode) {
	image, isName := n.Node.(*ast.IdentifierNode)
	column, isString := n.Property.(*ast.StringNode)
	switch {
	case isName && isString && slices.Contains(imageNames, image.Value):
		c.images--
		if !slices.Contains(c.Columns, column.Value) {
			c.Columns = append(c.Columns, column.Value)
		}
		if image.Value == bareImage {
			c.Bare = append(c.Bare, column.Value)
		}
		ast.Patch(node, call("$column", &ast.StringNode{Value: image.Value}, column))
	case !n.Method && !n.Optional:
		c.guard(node, &n.Node)
	}
}

func (c *rewriter) builtin(node *ast.Node, n *ast.BuiltinNode) {
	var operands []*ast.Node
	for i, arg := range n.Arguments {
		if closure, isClosure := arg.(*ast.PredicateNode); !isClosure {
			operands = append(operands, &n.Arguments[i])
		} else if slices.Contains(searches, n.Name) {
			closure.Node = isTrue(closure.Node)
		}
	}
	if n.Name == "fromJSON" && len(n.Arguments) == 1 { // the library's own rounds large integers
		ast.Patch(node, call("$fromJSON", n.Arguments[0]))
	} else if !slices.Contains(nullSafe, n.Name) {
		c.guard(node, operands...)
	}
}

func (c *rewriter) binary(node *ast.Node, n *ast.BinaryNode) {
	switch n.Operator {
	case "==", "!=", "<", "<=", ">", ">=", "+", "-", "*", "/", "%":
		ast.Patch(node, c.operation(n.Operator, n.Left, n.Right, c.checked.asSQL[n]))
	case "&&", "and", "||", "or":
		ast.Patch(node, c.logic(n.Operator == "||" || n.Operator == "or", n.Left, n.Right))
	case "in":
		if span, ok := n.Right.(*ast.BinaryNode); ok && span.Operator == ".." {
			ast.Patch(node, c.let(n.Left, func(v func() ast.Node) ast.Node {
				return c.logic(false, c.operation(">=", v(), span.Left, true), c.operation("<=", v(), span.Right, true))
			}))
		} else {
			ast.Patch(node, c.operation(n.Operator, n.Left, n.Right, c.checked.asSQL[n]))
		}
	case "??", "..":
	default:
		c.guard(node, &n.Left, &n.Right)
	}
}

// operation is a call of operate, with the number of a new comparison.
func (c *rewriter) operation(op string, left, right ast.Node, asSQL bool) ast.Node {
	var named columnsIn
	m := &comparison{op: op, asSQL: asSQL, inverted: op == "!=" || c.checked.hasNot}
	for _, side := range []ast.Node{left, right} {
		ast.Walk(&side, &named)
		name, isName := side.(*ast.IdentifierNode)
		m.anyCase = m.anyCase || isName && (name.Value == "table" || keywords[name.Value] != nil)
		m.literal = m.literal || isLiteral(side) || is[*ast.ArrayNode](side)
		if pattern, isCall := side.(*ast.CallNode); isCall && pattern.Callee.String() == "$like" && len(pattern.Arguments) > 0 {
			m.noteWildcard(pattern.Arguments[0], "*", "in LIKE, * is no wildcard; write %% for it in %s")
		} else if m.equality() {
			m.noteWildcard(side, "%*", "= has no wildcards, and nothing equals %s; for a pattern, use LIKE with %%")
		}
	}
	m.columns = named
	c.comparisons = append(c.comparisons, m)
	return call("$operate", &ast.IntegerNode{Value: len(c.comparisons) - 1}, left, right)
}

// noteWildcard keeps advice for a literal that starts or ends with a mark which is a wildcard elsewhere.
func (m *comparison) noteWildcard(n ast.Node, marks, advice string) {
	if text, ok := n.(*ast.StringNode); ok && strings.Trim(text.Value, marks) != text.Value {
		m.nearMiss = fmt.Sprintf(advice, text)
	}
}

// columnsIn collects the columns in a part that has been rewritten.
type columnsIn []string

func (list *columnsIn) Visit(node *ast.Node) {
	if n, ok := (*node).(*ast.CallNode); ok && n.Callee.String() == "$column" && len(n.Arguments) == 2 {
		if name, ok := n.Arguments[1].(*ast.StringNode); ok {
			*list = append(*list, name.Value)
		}
	}
}

// logic is OR if true decides it, else AND. The right side is not evaluated once the left has decided.
func (c *rewriter) logic(decisive bool, left, right ast.Node) ast.Node {
	decided := func() ast.Node { return &ast.BoolNode{Value: decisive} }
	return c.let(call("$truth", left), func(v func() ast.Node) ast.Node {
		return &ast.ConditionalNode{Cond: equals(v(), decided()), Exp1: decided(), Exp2: call("$combine", decided(), v(), call("$truth", right))}
	})
}

// guard makes a node NULL, without evaluating it, when any of these operands is.
func (c *rewriter) guard(node *ast.Node, operands ...*ast.Node) {
	for _, operand := range operands {
		inner := *node
		if !isLiteral(*operand) {
			ast.Patch(node, c.let(*operand, func(v func() ast.Node) ast.Node {
				*operand = v()
				return &ast.ConditionalNode{Cond: equals(v(), &ast.NilNode{}), Exp1: &ast.NilNode{}, Exp2: inner}
			}))
		}
	}
}

// let evaluates value once, for a body that uses it more often.
func (c *rewriter) let(value ast.Node, body func(use func() ast.Node) ast.Node) ast.Node {
	c.variables++
	name := fmt.Sprint("$v", c.variables)
	return &ast.VariableDeclaratorNode{Name: name, Value: value, Expr: body(func() ast.Node { return &ast.IdentifierNode{Value: name} })}
}

func call(name string, args ...ast.Node) ast.Node {
	return &ast.CallNode{Callee: &ast.IdentifierNode{Value: name}, Arguments: args}
}

func equals(a, b ast.Node) ast.Node { return &ast.BinaryNode{Operator: "==", Left: a, Right: b} }

func isTrue(n ast.Node) ast.Node { return equals(call("$truth", n), &ast.BoolNode{Value: true}) }

func isLiteral(n ast.Node) bool {
	switch n.(type) {
	case *ast.StringNode, *ast.IntegerNode, *ast.FloatNode, *ast.BoolNode, *ast.ConstantNode:
		return true
	}
	return false
}
