package filter

import (
	"slices"
	"strings"
	"time"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/vm"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/stream/render"
)

// scope is what an expression can name. Its values have the library's dynamic types.
type scope struct {
	Before  map[string]any `expr:"before"`
	After   map[string]any `expr:"after"`
	Key     map[string]any `expr:"key"`
	Time    any            `expr:"time"`
	User    string         `expr:"user"`
	Program string         `expr:"program"`
	Area    string         `expr:"area"`
	Table   string         `expr:"table"`
	Op      string         `expr:"op"`
	Serial  int            `expr:"serial"`
	Run     int            `expr:"run"`
	Null    any            `expr:"null"`
	SQLNull any            `expr:"NULL"`
}

const whereHelp = "name columns as before.price, after.price or key.id, and use == != < > && || ! in contains matches"

// condition is one --where.
type condition struct {
	text    string
	program *vm.Program
	machine vm.VM
	columns names

	images    int         // how often an image is used as a whole, for which it must be made into a map
	named     []columnsIn // by each operation
	variables int

	scope scope
	rec   *record.Record
	now   time.Time
	times map[string]time.Time
}

func compile(text string) (*condition, error) {
	c := &condition{text: text, now: time.Now(), times: map[string]time.Time{}}
	var err error
	c.program, err = expr.Compile(text, expr.Env(scope{}), expr.Timezone("Local"), expr.Patch(c),
		expr.Function("$column", c.column), expr.Function("$operate", c.operate),
		expr.Function("$truth", truth), expr.Function("$combine", combine))
	if err != nil {
		return nil, fault.Usagef("--where: %w\n%s", err, whereHelp)
	}
	c.columns = newNames("column", c.columns.wanted, strings.EqualFold)
	return c, nil
}

// holds evaluates the condition on a row of the transaction that begin opened.
func (c *condition) holds(begin, rec *record.Record) (bool, error) {
	c.scope = scope{User: begin.User, Program: begin.Program, Serial: int(begin.Serial), Run: int(begin.Run),
		Area: rec.Area, Table: rec.Table, Op: string(rec.Op)}
	if !begin.Time.IsZero() {
		c.scope.Time = begin.Time.Local()
	}
	if c.images > 0 {
		c.scope.Before, c.scope.After, c.scope.Key = asMap(rec.Before), asMap(rec.After), asMap(rec.Key)
	}
	c.rec = rec
	result, err := c.machine.Run(c.program, &c.scope)
	if err == nil {
		result, err = truth(result)
	}
	if err != nil {
		cause := strings.Replace(err.Error(), "interface conversion: interface {} is", "a value is", 1)
		return false, fault.Usagef("--where fails on %s %s of serial %d: %s\nconvert with string() or float(), or narrow the rows with --table",
			render.TableOf(rec), render.Row(rec.Key), begin.Serial, cause)
	}
	return result == true, nil
}

func (c *condition) column(args ...any) (any, error) {
	name, _ := args[1].(string)
	image := c.rec.Key
	switch args[0] {
	case "before":
		image = c.rec.Before
	case "after":
		image = c.rec.After
	}
	v, _ := lookUpColumn(image, name)
	return dynamic(v), nil
}

// lacks reports whether a column is in neither image of the row, nor in its key.
func (c *condition) lacks(name string) bool {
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
