package rowdiff

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"afterlook/formats/sqlitefile"
)

var schemaObject = sqlitefile.Object{Type: "table", Name: "sqlite_schema", Table: "sqlite_schema", Root: sqlitefile.SchemaRoot}

// Usage is the space that one table or index takes.
type Usage struct {
	sqlitefile.Object
	Pages    int64 // overflow included
	Overflow int64
	Entries  int64 // rows, or an index's entries
	Payload  int64 // bytes of records
	Unused   int64 // free bytes within its pages
}

// Owner is what a page is used for.
type Owner struct {
	Role   sqlitefile.Role
	Object *Usage // for a b-tree or overflow page; otherwise nil
}

// String returns a phrase such as "table orders", "index orders_customer of orders" or "free page".
func (o Owner) String() string {
	switch {
	case o.Object == nil:
		return o.Role.String() + " page"
	case o.Object.Type == "index":
		return fmt.Sprintf("index %s of %s", o.Object.Name, o.Object.Table)
	}
	return "table " + o.Object.Name
}

// Ownership says what every page of a database is used for.
type Ownership struct {
	File    sqlitefile.File
	Objects []*Usage             // sqlite_schema first, then in its order
	Damage  []*sqlitefile.Damage // the first thousand faults; pages below them are Unreached

	roles   []sqlitefile.Role
	objects []uint32 // into Objects
}

// Owners reads all of a database's structure. It goes on past damage, unless that is in the header.
func Owners(db *io.SectionReader) (*Ownership, error) {
	f, err := sqlitefile.Open(db)
	if err != nil || f.Pages == 0 {
		return &Ownership{File: f}, err
	}
	o := &Ownership{File: f, roles: make([]sqlitefile.Role, f.Pages+1), objects: make([]uint32, f.Pages+1)}
	objects, err := f.Schema()
	if damage, ok := errors.AsType[*sqlitefile.Damage](err); ok {
		o.note(damage)
	} else if err != nil {
		return nil, err
	}
	w := sqlitefile.Walker{File: &o.File, Reach: o.reach, Page: o.count}
	w.Damage = func(d *sqlitefile.Damage) error { o.note(d); return nil }
	for _, object := range slices.Insert(objects, 0, schemaObject) {
		if object.Root != 0 {
			o.Objects = append(o.Objects, &Usage{Object: object})
			if err := w.Tree(object.Root); err != nil {
				return nil, err
			}
		}
	}
	return o, w.FreeList()
}

func (o *Ownership) note(d *sqlitefile.Damage) {
	const most = 1000
	if len(o.Damage) < most && !slices.ContainsFunc(o.Damage, func(e *sqlitefile.Damage) bool { return e.Page == d.Page }) {
		o.Damage = append(o.Damage, d)
	}
}

func (o *Ownership) reach(page uint32, role sqlitefile.Role) {
	o.roles[page], o.objects[page] = role, uint32(len(o.Objects)-1)
	if u := o.Of(page).Object; u != nil {
		u.Pages++
		if role == sqlitefile.Overflow {
			u.Overflow++
		}
	}
}

func (o *Ownership) count(p *sqlitefile.Page) error {
	u, room := o.Objects[len(o.Objects)-1], int64(o.File.Usable()-4)
	u.Unused += int64(p.Unused)
	if p.Kind == sqlitefile.TableInterior {
		return nil
	}
	for i := range p.Cells {
		c := &p.Cells[i]
		spilled := int64(c.Size) - int64(len(c.Local))
		u.Entries, u.Payload, u.Unused = u.Entries+1, u.Payload+int64(c.Size), u.Unused+(room-spilled%room)%room
	}
	return nil
}

// Of returns what a page is used for.
func (o *Ownership) Of(page uint32) Owner {
	if page == 0 || page > o.File.Pages {
		return Owner{}
	}
	switch role := o.roles[page]; {
	case page == o.File.LockPage():
		return Owner{Role: sqlitefile.Lock}
	case o.File.IsPointerMap(page):
		return Owner{Role: sqlitefile.PointerMap}
	case role == sqlitefile.BTree || role == sqlitefile.Overflow:
		return Owner{Role: role, Object: o.Objects[o.objects[page]]}
	default:
		return Owner{Role: role}
	}
}

// check proves the structure of the changed pages, or of all if those are not known.
// Damage that the change did not touch is let be, so that it does not stop the logging of sound tables.
func check(f *sqlitefile.File, changed []uint32) error {
	if f.Pages == 0 {
		return nil
	}
	objects, err := f.Schema()
	if err != nil {
		return err
	}
	touched := func(page uint32) bool {
		_, found := slices.BinarySearch(changed, page)
		return found || changed == nil
	}
	w := sqlitefile.Walker{File: f, Wanted: touched}
	w.Damage = func(d *sqlitefile.Damage) error {
		if touched(d.Page) || !f.Has(d.Page) && touched(d.From) {
			return d
		}
		return nil
	}
	for _, o := range slices.Insert(objects, 0, schemaObject) {
		if o.Root == 0 {
			continue
		} else if err := w.Tree(o.Root); err != nil {
			return fmt.Errorf("%s %s: %w", o.Type, o.Name, err)
		}
	}
	return w.FreeList()
}
