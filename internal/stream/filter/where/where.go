// Package where is auditfilter's --where. An expression passes through three steps:
// its SQL spellings are put into the Expr language (sql.go), what it cannot have been
// meant to say is refused (check.go), and it is given SQL's NULL (rewrite.go).
package where

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/vm"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/stream/render"
)

// scope is what an expression can name. Its values have the library's dynamic types.
type scope struct {
	Before      map[string]any `expr:"before"`
	After       map[string]any `expr:"after"`
	Key         map[string]any `expr:"key"`
	Time        any            `expr:"time"`
	User        string         `expr:"user"`
	Program     string         `expr:"program"`
	Attribution string         `expr:"attribution"`
	Area        string         `expr:"area"`
	Table       string         `expr:"table"`
	Op          string         `expr:"op"`
	Serial      int            `expr:"serial"`
	Run         int            `expr:"run"`
	Login       any            `expr:"login"`
	Command     any            `expr:"process"`
	PID         any            `expr:"process$pid"`
	Unit        any            `expr:"process$unit"`
}

// labelNames are the names in scope that a table may also have as columns.
var labelNames = []string{"time", "user", "program", "attribution", "area", "table", "op", "serial", "run", "login", "process"}

const help = "name columns as before.price, after.price or key.id, put text in single quotes, and use = <> < > AND OR NOT IN LIKE BETWEEN IS NULL"

// Condition is one --where.
type Condition struct {
	// Columns are all that it names.
	Columns []string
	// Bare are those of them that it names without an image. They may be misspellings of anything.
	Bare []string
	// Tables and Areas are those that it compares table and area with.
	Tables, Areas []string

	program     *vm.Program
	machine     vm.VM
	labels      []string // those of labelNames that it uses
	quotedTexts []string
	images      int // how often an image is used as a whole, for which it must be made into a map
	comparisons []*comparison
	say         *say.Reporter

	scope    scope
	rec      *record.Record
	image    record.Row // where a bare column is looked up
	table    string     // of the row before
	selected bool       // it has held for some row
	warned   bool       // that numbers were ordered as text
	absent   bool       // in this row, != has held only because an image is missing
	// The first numbers met that have a decimal comma, and a point that could mark thousands.
	withComma, withPoint string
	now                  time.Time
	times                map[string]period
	patterns             map[[2]string]*regexp.Regexp
}

// Compile reads an expression.
func Compile(report *say.Reporter, text string) (*Condition, error) {
	c := &Condition{say: report, now: time.Now(), times: map[string]period{}, patterns: map[[2]string]*regexp.Regexp{}}
	source, err := fromSQL(text)
	if err == nil {
		check := newChecker(source)
		c.program, err = expr.Compile(source, expr.Env(scope{}), expr.Timezone("Local"), expr.Patch(check), expr.Patch(&rewriter{Condition: c, checked: check}),
			expr.Function("$fromJSON", fromJSON),
			expr.Function("$column", c.column), expr.Function("$columnOrText", c.columnOrText), expr.Function("$key", c.key),
			expr.Function("$operate", c.operate), expr.Function("$like", c.like), expr.Function("$blob", blob),
			expr.Function("$truth", truth), expr.Function("$combine", combine))
		c.quotedTexts, err = check.quotedTexts, cmp.Or(check.err, err)
	}
	if err != nil {
		return nil, fault.Usagef("--where %s: %s\n%s", say.Word(text), cause(err), help)
	}
	return c, nil
}

// readNames notes the tables and areas that the expression names, and reads each area as --area would.
func (c *Condition) readNames(check *checker) {
	for _, table := range check.tables {
		c.Tables = append(c.Tables, table.Value)
	}
	for _, area := range check.areas {
		var err error
		area.Value, err = store.StreamArea(c.say, area.Value)
		c.Areas, check.err = append(c.Areas, area.Value), cmp.Or(check.err, err)
	}
}

// cause leaves out the library's excerpt, which is of the expression after our changes to it.
func cause(err error) string {
	text := err.Error()
	if located, ok := errors.AsType[*file.Error](err); ok {
		text = located.Message
	}
	return strings.Replace(text, "interface conversion: interface {} is", "a value is", 1)
}

// Holds evaluates the condition on a row of the transaction that begin opened.
func (c *Condition) Holds(begin, rec *record.Record) (bool, error) {
	c.enter(begin, rec)
	holds, err := c.run(rec.After)
	if err == nil && len(c.Bare) > 0 && rec.Before != nil && rec.After != nil {
		var held bool
		if held, err = c.run(rec.Before); err == nil && held != holds {
			name := columnSpelling(c.Bare[0])
			err = errors.New("the answer is not the same before and after this update; write before." + name + " or after." + name + ", and so for each column")
		}
	}
	if err != nil {
		return false, fault.Usagef("--where fails on %s of serial %d: %s", c.rowName(), begin.Serial, cause(err))
	}
	if holds && c.absent {
		c.say.WarnOnce("--where selects some %ss because they have no such image, and != takes that null for a value; write <> to leave them out, or add a test of op", rec.Op)
	}
	c.selected = c.selected || holds
	return holds, nil
}

func (c *Condition) enter(begin, rec *record.Record) {
	c.rec, c.absent = rec, false
	c.scope = scope{User: begin.User, Program: begin.Program, Attribution: string(cmp.Or(begin.Attribution, record.Unknown)),
		Serial: int(begin.Serial), Run: int(begin.Run), Area: rec.Area, Table: rec.Table, Op: string(rec.Op)}
	if !begin.Time.IsZero() {
		c.scope.Time = begin.Time.Local()
	}
	if p := begin.Process; p != nil && len(c.labels) > 0 {
		c.scope.Login, c.scope.Command, c.scope.PID, c.scope.Unit = p.User, p.Command, p.PID, p.Unit
	}
	if c.images > 0 {
		c.scope.Before, c.scope.After, c.scope.Key = asMap(rec.Before), asMap(rec.After), asMap(rec.Key)
	}
	if table := render.TableOf(rec); table != c.table {
		c.table = table
		c.warnOfColumnsNamedAlike()
	}
}

func (c *Condition) warnOfColumnsNamedAlike() {
	for _, name := range c.labels {
		if !c.lacks(name) {
			c.say.WarnOnce("in --where, %s is the transaction's, and not the column of %s; for that, write before.%[1]s or after.%[1]s", name, c.table)
		}
	}
	for _, text := range c.quotedTexts {
		if !c.lacks(text) {
			c.say.WarnOnce("in --where, %q is text, and not the column of %s; write after.%s for the column, or single quotes for text", text, c.table, columnSpelling(text))
		}
	}
}

func (c *Condition) run(image record.Row) (bool, error) {
	c.image = image
	if image == nil {
		c.image = c.rec.Before
	}
	result, err := c.machine.Run(c.program, &c.scope)
	if err == nil {
		result, err = truth(result)
	}
	if _, panicked := errors.AsType[*file.Error](err); panicked && !errors.As(err, new(explained)) {
		err = errors.New(cause(err) + "\nconvert with string() or float(), or narrow the rows with --table")
	}
	return result == true, err
}

func (c *Condition) rowName() string {
	return strings.TrimSpace(render.TableOf(c.rec) + " " + render.Row(c.rec.Key))
}

var plainName = regexp.MustCompile(`^[\pL_][\pL\pN_]*$`)

func columnSpelling(name string) string {
	if plainName.MatchString(name) {
		return name
	}
	return `"` + strings.ReplaceAll(name, `"`, `""`) + `"`
}

func (c *Condition) column(args ...any) (any, error) {
	name, _ := args[1].(string)
	image := c.rec.Key
	switch args[0] {
	case "before":
		image = c.rec.Before
	case "after":
		image = c.rec.After
	case bareImage:
		if v, found := lookUpColumn(c.image, name); found {
			return dynamic(v), nil
		}
	}
	v, _ := lookUpColumn(image, name)
	return dynamic(v), nil
}

// columnOrText reads a word in double quotes as SQLite does: it is a column if the row has one of that name.
func (c *Condition) columnOrText(args ...any) (any, error) {
	if name, _ := args[0].(string); c.lacks(name) {
		return name, nil
	}
	return c.column(bareImage, args[0])
}

// key is the value of a key that has one column. Any other key stays a map, which is unlike every value.
func (c *Condition) key(...any) (any, error) {
	if len(c.rec.Key) == 1 {
		return dynamic(c.rec.Key[0].Value), nil
	}
	return asMap(c.rec.Key), nil
}

// lacks reports whether a column is in neither image of the row, nor in its key.
func (c *Condition) lacks(name string) bool {
	return !slices.ContainsFunc([]record.Row{c.rec.After, c.rec.Before, c.rec.Key}, func(image record.Row) bool {
		_, found := lookUpColumn(image, name)
		return found
	})
}

func lookUpColumn(row record.Row, name string) (record.Value, bool) {
	if v, found := row.Get(name); found {
		return v, true
	}
	if at := slices.IndexFunc(row, func(c record.Column) bool { return strings.EqualFold(c.Name, name) }); at >= 0 {
		return row[at].Value, true
	}
	return record.Value{}, false
}

func asMap(row record.Row) map[string]any {
	if row == nil {
		return nil
	}
	m := make(map[string]any, len(row))
	for _, c := range row {
		m[c.Name] = dynamic(c.Value)
	}
	return m
}
