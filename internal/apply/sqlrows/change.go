package sqlrows

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	rowchange "afterlook/internal/base/change"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/sqltext"
	"afterlook/internal/base/tally"
	"afterlook/internal/stream/render"
)

// change is a row record in the table's present terms.
type change struct {
	n     uint64
	op    record.Op
	table *table
	key   record.Row // of the row to find; nil for an insert that leaves the key to SQLite
	rowid *int64
	// oldRowid is where the row is, if the change moves it to rowid.
	oldRowid *int64
	// check is what the row must hold, and set what it will.
	check, set record.Row
	generated  record.Row // the values that the record has for the generated columns
	problems   []problem
	forced     bool // a conflict has been reported and overridden
}

func (c *change) subject() string { return strings.TrimSpace(c.table.name + " " + render.Row(c.key)) }

func (c *change) cause(column string) tally.Cause {
	return tally.Cause{Table: c.table.name, Key: c.key, Column: column}
}

func (c *change) problemf(column, format string, args ...any) problem {
	return problem{text: fmt.Sprintf(format, args...), cause: c.cause(column)}
}

func firm(p problem) problem {
	p.firm = true
	return p
}

// checker puts records in their tables' present terms, and compares them with the rows that are there.
type checker struct{ *pass }

// resolve puts a record in the terms of its table as it is now.
func (k *checker) resolve(rec *record.Record, t *table, names *history.Names) (*change, error) {
	c := &change{n: k.n, op: rec.Op, table: t, rowid: rec.Rowid, oldRowid: rec.OldRowid}
	check, set := rec.Before, rec.After
	if rec.Op == record.Update {
		changed := rec.Changed()
		unchanged := func(column record.Column) bool { return !slices.Contains(changed, column.Name) }
		set = slices.DeleteFunc(slices.Clone(set), unchanged)
		if t.key != nil {
			check = slices.DeleteFunc(slices.Clone(check), unchanged)
		}
	}
	var err error
	if c.set, err = k.present(c, set, names, true); err != nil {
		return nil, err
	}
	if c.check, err = k.present(c, check, names, false); err != nil {
		return nil, err
	}
	for i := 0; i < len(rec.After) && len(t.formulas) > 0; i++ {
		if name, _ := names.Column(rec.After[i].Name); t.generated[sqltext.Fold(name)] != "" {
			c.generated = append(c.generated, record.Column{Name: t.generated[sqltext.Fold(name)], Value: rec.After[i].Value})
		}
	}
	if err := k.resolveKey(c, rec, names); err != nil {
		return nil, err
	}
	if len(rec.Omitted) > 0 && c.op != record.Delete {
		c.problems = append(c.problems, problem{text: fmt.Sprintf("the value of %s was left out of the trail's rows; "+
			"dumpr --to DIR --until POINT gives a copy that holds it", strings.Join(rec.Omitted, ", "))})
	}
	return c, nil
}

// present gives an image's columns their present names, and leaves out those that cannot be set.
func (k *checker) present(c *change, image record.Row, names *history.Names, setting bool) (record.Row, error) {
	t, row := c.table, make(record.Row, 0, len(image))
	for _, column := range image {
		name, dropped := names.Column(column.Name)
		i := t.column(name)
		switch {
		case i >= 0 && !dropped:
			value, err := k.value(column.Value)
			if err != nil {
				return nil, fmt.Errorf("%s.%s: %w", t.name, name, err)
			}
			if setting && k.opts.Unproved && !k.opts.Written && value.Class == record.Integer && t.columns[i].untyped {
				k.opts.Say.WarnOnce("%s.%s has no type, so if jq before 1.7 turned a REAL such as 3.0 into 3, it is written as an integer; auditfilter keeps the two apart", t.name, name)
			}
			if serial := names.Swapped(column.Name); serial != 0 && setting {
				c.problems = append(c.problems, problem{cause: tally.Cause{Table: t.name},
					text: fmt.Sprintf("serial %d moved the column %s, or gave its name to another; if it only moved, use --on-conflict force", serial, name)})
			}
			row = append(row, record.Column{Name: t.columns[i].name, Value: value})
		case t.generated[sqltext.Fold(name)] != "" && k.opts.Written && setting && c.op == record.Update && len(image) == 1:
			return nil, fmt.Errorf("%s.%s is generated, and cannot be set; nothing changed", t.name, name)
		case t.generated[sqltext.Fold(name)] != "":
		case k.opts.Written:
			return nil, fmt.Errorf("%s has no column %q; its columns are: %s; nothing changed", t.name, name, t.columnNames())
		case setting && c.op == record.Update && k.alters.blocked: // the conflict of the alter that would add it says all
		case setting && (c.op == record.Update || !dropped && column.Value.Class != record.Null):
			c.problems = append(c.problems, problem{text: fmt.Sprintf("there is no column %s to set to %s", name, render.Value(column.Value)),
				cause: tally.Cause{Table: t.name}})
		case setting && column.Value.Class != record.Null:
			k.opts.Say.WarnOnce("%s: %s.%s has been dropped since, so rows come back without their values of it", k.opts.Area, t.name, name)
		}
	}
	return row, nil
}

// resolveKey works out which row a change is about. Where an update changes the key, the images know best.
func (k *checker) resolveKey(c *change, rec *record.Record, names *history.Names) error {
	t, image := c.table, rec.Before
	if c.op == record.Insert {
		image = rec.After
	}
	key := slices.Clone(rec.Key)
	if t.isRowid(key) {
		c.key = record.Row{{Name: "rowid", Value: key[0].Value}}
		return nil
	}
	for i, column := range key {
		if value, found := image.Get(column.Name); found {
			key[i].Value = value
		}
	}
	if len(key) == 0 {
		key = slices.DeleteFunc(slices.Clone(image), func(column record.Column) bool {
			return !slices.ContainsFunc(t.key, func(name string) bool { return sqltext.Fold(name) == sqltext.Fold(column.Name) })
		})
		if len(key) == 0 || len(key) < len(t.key) {
			if c.op == record.Insert {
				return nil
			}
			return fault.Damagedf("a record to %s a row of %s has no \"key\"; give it one, such as {%q:1}", c.op, t.name, append(slices.Clone(t.key), "rowid")[0])
		}
	}
	var err error
	if c.key, err = k.present(c, key, names, false); err == nil && len(c.key) < len(key) {
		c.key, c.problems = key, []problem{{text: "the table no longer has this key", cause: tally.Cause{Table: t.name}, firm: true}}
	}
	return err
}

// exactLimit is where doubles, which is all that jq has, stop holding every integer.
const exactLimit = 1 << 53

// value gives what only JSON can spell the form that SQLite's own JSON functions would.
func (k *checker) value(v record.Value) (record.Value, error) {
	if v.Class != record.JSON {
		if k.opts.Unproved && !k.opts.Written && v.Class == record.Integer && (v.Int >= exactLimit || v.Int <= -exactLimit) && looksRounded(v.Int) {
			k.opts.Say.WarnOnce("the JSON holds integers beyond 2^53 that may have been rounded; jq before 1.7 does that, and auditfilter does not")
		}
		return v, nil
	}
	switch text := string(v.Bytes); {
	case text == "true":
		return record.IntValue(1), nil
	case text == "false":
		return record.IntValue(0), nil
	case strings.HasPrefix(text, "{") || strings.HasPrefix(text, "["):
		return record.TextValue(text), nil
	case strings.ContainsAny(text, ".eE"): // more digits than a REAL holds
		f, err := strconv.ParseFloat(text, 64)
		return record.RealValue(f), err
	default:
		return v, fault.Damagedf("%s is too large for an integer; write it as text, or with a fraction for a REAL", render.Value(v))
	}
}

// looksRounded reports whether n is what a double would be printed as.
func looksRounded(n int64) bool {
	return strconv.FormatFloat(float64(n), 'f', -1, 64) == strconv.FormatInt(n, 10)
}

// same reports whether a value that was found is the one that a record expects.
func (k *checker) same(found, expected record.Value) bool {
	if found.Class == record.Integer && expected.Class == record.Real {
		found, expected = expected, found
	}
	switch {
	case found.Class == record.Real && expected.Class == record.Real:
		return found.Real == expected.Real // SQLite may store -0.0 as 0
	case found.Class == record.Real && expected.Class == record.Integer:
		return k.opts.JSON && math.Abs(found.Real) < math.MaxInt64 && found.Real == float64(expected.Int) && int64(found.Real) == expected.Int
	}
	return found.Equal(expected)
}

// differences returns the columns in which a row is not as a change expects, with the values expected.
func (k *checker) differences(c *change, row *stored) (columns record.Row) {
	for _, column := range c.check {
		at := c.table.column(column.Name)
		retyped := !c.table.columns[at].untyped && rowchange.Converted(column.Value, row.values[at]) && k.opts.History.RebuiltSince(k.serial, c.table.name)
		if !k.same(row.values[at], column.Value) && !retyped && !k.alters.justAdded(c.table, column) {
			columns = append(columns, column)
		}
	}
	return columns
}

// compare checks a row against what a change expects. A later value that is to be kept is taken out of the change.
func (k *checker) compare(c *change, row *stored) (problems []problem) {
	t := c.table
	var stamps []string
	for _, column := range k.differences(c, row) {
		if rowchange.Names(k.opts.KeepLater, t.name, column.Name) {
			c.set = slices.DeleteFunc(c.set, func(set record.Column) bool { return set.Name == column.Name })
			continue
		}
		found := row.values[t.column(column.Name)]
		problems = append(problems, c.problemf(column.Name, "%s is %s, but %s %s", column.Name, render.Value(found), k.expects(), render.Value(column.Value)))
		if rowchange.LooksLikeStamp(column.Name, found, column.Value) && len(c.check) > 1 {
			stamps = append(stamps, t.name+"."+column.Name)
		}
	}
	if len(stamps) == len(problems) && len(c.problems) == 0 {
		k.tally.Stamps.Add(stamps...)
	}
	return problems
}

// compareAdded checks that a row which is to be deleted holds nothing in the columns that its record did not know.
func (k *checker) compareAdded(c *change, row *stored, omitted []string) (problems []problem, err error) {
	t := c.table
	if k.opts.Written || len(c.check)+len(omitted) >= len(t.columns) {
		return nil, nil
	}
	where, args := t.at(row)
	for i, column := range t.columns {
		if _, checked := c.check.Get(column.name); checked || slices.Contains(omitted, column.name) || rowchange.Names(k.opts.KeepLater, t.name, column.name) || row.values[i].Class == record.Null {
			continue
		}
		untouched, err := k.db.Value("SELECT "+column.isDefault()+" FROM "+t.quoted+where, args...)
		if err != nil {
			return nil, err
		}
		if untouched.Int == 1 {
			continue
		}
		filled, err := k.opts.History.FilledByRebuild(k.serial, t.name, column.name, c.key)
		if err != nil {
			return nil, err
		}
		if !filled {
			problems = append(problems, c.problemf(column.name, "%s, a column added since, is %s, which would be lost", column.name, render.Value(row.values[i])))
		}
	}
	return problems, nil
}

func (c column) isDefault() string {
	return fmt.Sprintf("(%s IS NULL OR %[1]s IS (%s) COLLATE BINARY)", c.quoted, c.defaultSQL)
}
