package record

// Field returns the encoding of a field's value, for [Raw.AppendJSON], or nil if it is absent or null.
func (r Raw) Field(name string) Raw {
	if c, found := r.seek(name); found && !c.null() {
		return c.skip()
	}
	return nil
}

// Row decodes a key or an image without decoding the rest, reusing the memory of was. It is nil if there is none.
func (r Raw) Row(name string, was Row) (Row, error) {
	c, found := r.seek(name)
	if !found {
		return nil, c.err
	}
	d := decoder{cursor: c}
	row := d.row(was)
	return row, d.err
}
