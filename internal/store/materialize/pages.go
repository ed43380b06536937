package materialize

import (
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"slices"
)

// Pages visits the begin, page and commit records of the transactions after since, up to until,
// whose area and serial are wanted. A record is valid during the call. Of a page record, only
// Serial, Page, PageSize and Runs are filled in. Damage outside those serials is not looked for.
func Pages(t *trail.Trail, since, until uint64, wanted func(area string, serial uint64) bool, visit func(*record.Record) error) error {
	if since >= until {
		return nil
	}
	page, ours := record.Record{Type: record.TypePage}, false
	use := func(_ *trail.Batch, d *decoded) (err error) {
		for i := 0; i < len(d.items) && err == nil; i++ {
			switch item := &d.items[i]; {
			case item.frame == nil && ours:
				page.Page, page.PageSize, page.Runs = item.Number, item.Size, item.Runs
				err = visit(&page)
			case item.frame == nil:
			case item.frame.Type == record.TypeBegin:
				page.Serial = item.frame.Serial
				if ours = since < page.Serial && page.Serial <= until && wanted(item.frame.Area, page.Serial); ours {
					err = visit(item.frame)
				}
			case ours:
				err = visit(item.frame)
			}
		}
		return err
	}
	return trail.Parallel(t.After(since), func(h *trail.Header) bool { return h.Serial >= until }, decode, use)
}

// PagesOf is Pages for one area.
func PagesOf(t *trail.Trail, name string, since, until uint64, visit func(*record.Record) error) error {
	return Pages(t, since, until, func(area string, _ uint64) bool { return area == name }, visit)
}

// decoded is the records of a batch that a rebuild needs. Its memory serves batch after batch.
type decoded struct {
	items  []item
	runs   []record.Run
	frames []*record.Record
	used   int // of the frames
}

// item is a begin or a commit, or else a page.
type item struct {
	frame *record.Record
	record.Page
}

func decode(b *trail.Batch, d *decoded) (err error) {
	const perItem, perRun = 400, 100 // bytes of records, as a rule
	d.items, d.runs, d.used = slices.Grow(d.items[:0], min(len(b.Records), 1<<20)/perItem), slices.Grow(d.runs[:0], min(len(b.Records), 1<<20)/perRun), 0
	for rest := b.Records; len(rest) > 0 && err == nil; {
		var page record.Page
		var ok bool
		if page, d.runs, rest, ok = record.SplitPage(rest, d.runs); ok {
			d.items = append(d.items, item{Page: page})
			continue
		}
		var raw record.Raw
		if raw, rest, err = record.Split(rest); err == nil {
			err = d.add(raw)
		}
	}
	return err
}

func (d *decoded) add(raw record.Raw) error {
	kind := raw.Type()
	if kind != record.TypeBegin && kind != record.TypeCommit && kind != record.TypePage {
		return nil
	}
	if d.used == len(d.frames) {
		d.frames = append(d.frames, &record.Record{})
	}
	rec := d.frames[d.used]
	d.used++
	err := raw.Decode(rec)
	if kind == record.TypePage {
		d.items = append(d.items, item{Page: record.Page{Number: rec.Page, Size: rec.PageSize, Runs: rec.Runs}})
	} else {
		d.items = append(d.items, item{frame: rec})
	}
	return err
}
