package sqlrows

import (
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/sqltext"
)

// CheckFills refuses a value of --fill that is not TABLE.COLUMN=VALUE.
func CheckFills(fills []string) error {
	for _, fill := range fills {
		if name, _, found := strings.Cut(fill, "="); !found || !strings.Contains(name, ".") {
			return fault.Usagef("--fill takes TABLE.COLUMN=VALUE, as in --fill customer.phone=unknown, not %q", fill)
		}
	}
	return nil
}

// fill returns the value that --fill gives a column. It is text, which the column's type converts as it would any other.
// A column with no type takes a number as a number, and x'…' as a blob.
func (p *pass) fill(table string, c column) (record.Value, bool) {
	for _, fill := range slices.Backward(p.opts.Fill) {
		name, text, _ := strings.Cut(fill, "=")
		if sqltext.Fold(strings.TrimSpace(name)) != sqltext.Fold(table+"."+c.name) {
			continue
		}
		if !c.untyped {
			return record.TextValue(text), true
		}
		if n, err := strconv.ParseInt(text, 10, 64); err == nil && strconv.FormatInt(n, 10) == text {
			return record.IntValue(n), true
		}
		if f, err := strconv.ParseFloat(text, 64); err == nil && strings.Contains(text, ".") {
			return record.RealValue(f), true
		}
		if digits, quoted := strings.CutPrefix(sqltext.Fold(text), "x'"); quoted && strings.HasSuffix(digits, "'") {
			if blob, err := hex.DecodeString(digits[:len(digits)-1]); err == nil {
				return record.BlobValue(blob), true
			}
		}
		return record.TextValue(text), true
	}
	return record.Value{}, false
}

// warnOfIdleFills points out a --fill that names no column, which is a slip.
func (p *pass) warnOfIdleFills() error {
	for _, fill := range p.opts.Fill {
		name, _, _ := strings.Cut(fill, "=")
		found, err := p.db.Value("SELECT 1 FROM main.sqlite_schema s, pragma_table_info(s.name, 'main') c "+
			"WHERE s.type='table' AND s.rootpage>0 AND s.name||'.'||c.name=? COLLATE NOCASE", record.TextValue(strings.TrimSpace(name)))
		if err != nil {
			return err
		}
		if found.Int == 0 {
			p.opts.Say.WarnOnce("%s has no column %s, so --fill does nothing there", p.opts.Area, name)
		}
	}
	return nil
}
