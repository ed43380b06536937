package trail

import "afterlook/formats/record"

// Begins visits the begin record of each transaction after since, up to until.
// It does not decompress the blocks that lie within one transaction.
func (t *Trail) Begins(since, until uint64, visit func(record.Raw) error) error {
	return t.After(since).Each(func(c *Cursor, h *Header) error {
		if h.start() >= until {
			return Stop
		}
		if h.start() == h.end() {
			return nil
		}
		records, err := c.Records()
		if err != nil {
			return err
		}
		return record.Each(records, func(raw record.Raw) error {
			if raw.Type() != record.TypeBegin || raw.Serial() <= since || raw.Serial() > until {
				return nil
			}
			return visit(raw)
		})
	})
}
