package inspect

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/sqlitefile"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/rowdiff"
	"afterlook/internal/stream/render"
)

func (in *inspection) page(o *rowdiff.Ownership) error {
	f := &o.File
	if *in.Page < 1 || *in.Page > int64(f.Pages) {
		return fault.Usagef("there is no page %d: %s has %s, counted from 1", *in.Page, in.area.Name, say.Count(int64(f.Pages), "page"))
	}
	number, data := uint32(*in.Page), make([]byte, f.PageSize)
	if err := f.Read(number, data); err != nil {
		return err
	}
	owner := o.Of(number)
	in.printf("page %d of %s: %s\n", number, say.Escape(in.area.Name), say.Escape(owner.String()))
	var err error
	decoded := true
	switch owner.Role {
	case sqlitefile.BTree:
		err = in.btree(f, number, owner.Object)
	case sqlitefile.FreeTrunk:
		err = in.trunk(f, number)
	case sqlitefile.PointerMap:
		in.pointerMap(f, number, data)
	case sqlitefile.Overflow:
		in.printf("overflow; next page: %s\n", pageOrNone(binary.BigEndian.Uint32(data)))
		fallthrough
	default:
		decoded = false
	}
	if at := slices.IndexFunc(o.Damage, func(d *sqlitefile.Damage) bool { return d.Page == number }); at >= 0 && err == nil {
		err = o.Damage[at]
	}
	if err != nil || !decoded {
		in.hex(data)
	}
	return err
}

func pageOrNone(page uint32) string {
	if page == 0 {
		return "none"
	}
	return fmt.Sprint(page)
}

func (in *inspection) btree(f *sqlitefile.File, number uint32, object *rowdiff.Usage) error {
	if number == 1 {
		in.printf("header: %s of %d bytes, %s\n", say.Count(int64(f.Pages), "page"), f.PageSize, traits(f.Header))
		in.printf("  change counter %d, schema cookie %d, user version %d, application id %d\n", f.ChangeCounter, f.SchemaCookie, f.UserVersion, f.ApplicationID)
		in.printf("  free pages: %d; first trunk: %s\n", f.FreePages, pageOrNone(f.FreeTrunk))
	}
	var p sqlitefile.Page
	if err := f.ReadPage(number, &p); err != nil {
		return err
	}
	in.printf("%s, %s, %s unused\n", p.Kind, say.Count(len(p.Cells), "cell"), say.Count(p.Unused, "byte"))
	names := fieldNames(object)
	for i := range p.Cells {
		c := &p.Cells[i]
		words := []string{fmt.Sprintf("cell %d at %d:", i, c.Offset)}
		if !p.Kind.Leaf() {
			words = append(words, fmt.Sprintf("child page %d,", c.Child))
		}
		if p.Kind == sqlitefile.TableInterior {
			in.printf("  %s rowids up to %d\n", strings.Join(words, " "), c.Rowid)
			continue
		} else if p.Kind.Table() {
			words = append(words, fmt.Sprintf("rowid %d,", c.Rowid))
		}
		if c.Overflow != 0 {
			words = append(words, fmt.Sprintf("overflows to page %d,", c.Overflow))
		}
		values, err := spellCell(f, &p, c, names)
		if err != nil {
			return err
		}
		in.printf("  %s %s: %s\n", strings.Join(words, " "), say.Count(int64(c.Size), "byte"), values)
	}
	if !p.Kind.Leaf() {
		in.printf("  rightmost child page %d\n", p.Right)
	}
	return nil
}

// fieldNames returns nil for an index, and for a table whose definition cannot be read.
func fieldNames(object *rowdiff.Usage) []string {
	if object.Root == sqlitefile.SchemaRoot {
		return []string{"type", "name", "tbl_name", "rootpage", "sql"}
	} else if object.Type != "table" {
		return nil
	}
	names, _ := rowdiff.FieldNames(object.Object)
	return names
}

func spellCell(f *sqlitefile.File, p *sqlitefile.Page, c *sqlitefile.Cell, names []string) (string, error) {
	const largest = 16 << 20
	if c.Size > largest {
		return "too large to show", nil
	}
	payload, err := f.Payload(c, new([]byte))
	if err != nil {
		return "", err
	}
	values, err := f.AppendValues(nil, p.Number, payload)
	var words []string
	for i, v := range values {
		if i >= len(names) {
			words = append(words, render.Value(v))
		} else if names[i] != "" {
			words = append(words, say.Escape(names[i])+"="+render.Value(v))
		}
	}
	return strings.Join(words, " "), err
}

func (in *inspection) trunk(f *sqlitefile.File, number uint32) error {
	next, leaves, err := f.ReadTrunk(number)
	if err != nil {
		return err
	}
	in.printf("next trunk: %s; lists %s\n", pageOrNone(next), say.Count(len(leaves), "free page"))
	for line := range slices.Chunk(leaves, 12) {
		in.printf("  %s\n", strings.Trim(fmt.Sprint(line), "[]"))
	}
	return nil
}

func (in *inspection) pointerMap(f *sqlitefile.File, number uint32, data []byte) {
	kinds := map[byte]string{1: "root", 2: "free", 3: "first overflow page", 4: "later overflow page", 5: "b-tree page"}
	for page := number + 1; page <= f.Pages && len(data) >= f.Reserved+sqlitefile.PointerMapEntry; page++ {
		if kind, used := kinds[data[0]]; used {
			in.printf("  page %d: %s; parent: %s\n", page, kind, pageOrNone(binary.BigEndian.Uint32(data[1:])))
		}
		data = data[sqlitefile.PointerMapEntry:]
	}
}

// hex dumps a page, up to its last line that is not all zeros.
func (in *inspection) hex(data []byte) {
	const line = 16
	shown := (len(bytes.TrimRight(data, "\x00")) + line - 1) / line * line
	in.printf("%s", hex.Dump(data[:shown]))
	if shown < len(data) {
		in.printf("%08x  zeros to the end\n", shown)
	}
}
