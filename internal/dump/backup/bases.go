package backup

import (
	"slices"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/dump"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/catalogue"
)

// checkBudget is how many stored bytes of the dumps that it builds on a dump
// reads to see that they are sound. To read them all would cost what a full dump does.
const checkBudget = 16 << 20

// findChanges gives each area of h a base, if it has a usable one, and returns
// what changed since. If no area has one, it makes h a full dump.
func findChanges(db *store.DB, c *control.Control, h *dump.Header) (map[string]*changes, error) {
	if h.Kind == dump.Full {
		return nil, nil
	}
	dumps, err := catalogue.List(db)
	if err != nil {
		return nil, err
	}
	for _, e := range dumps {
		if e.Err != nil {
			db.Say.WarnOnce("%v; not building on it", e.Err)
		}
	}
	b := bases{say: db.Say, dumps: dumps, budget: checkBudget, checked: map[*catalogue.Entry]bool{}}
	for i := range h.Areas {
		h.Areas[i].Base = b.choose(h, &h.Areas[i])
	}
	changed, err := readChanges(db, c, h)
	if err != nil {
		return nil, err
	}
	var whole []string
	for i := range h.Areas {
		if a := &h.Areas[i]; changed[a.Name] == nil {
			a.Base, whole = nil, append(whole, a.Name)
		}
	}
	if len(changed) == 0 {
		h.Kind = dump.Full
		db.Say.Info("the catalogue has no dump to build on, so this is a full dump")
	} else if len(whole) > 0 {
		db.Say.Info("dumping in full what has no earlier dump to build on: %s", strings.Join(whole, ", "))
	}
	return changed, nil
}

type bases struct {
	dumps   catalogue.Catalogue
	budget  int64
	checked map[*catalogue.Entry]bool
	say     *say.Reporter
}

func (b *bases) choose(h *dump.Header, a *dump.Area) *dump.Base {
	for {
		chain := b.dumps.Chain(catalogue.AreaSpan{Name: a.Name, First: a.Added, Last: catalogue.Newest}, h.Serial)
		if chain == nil {
			return nil
		}
		if h.Kind == dump.Accumulated {
			chain = chain[:1]
		}
		if !slices.ContainsFunc(chain, b.provesDamaged) {
			base := chain.Tip().Header
			return &dump.Base{ID: base.ID, Serial: min(base.Serial, h.Serial), State: chain.Tip().Area(a.Name).State}
		}
	}
}

func (b *bases) provesDamaged(e *catalogue.Entry) bool {
	if b.checked[e] || e.Size > b.budget {
		return false
	}
	b.checked[e], b.budget = true, b.budget-e.Size
	if err := e.Verify(nil); err != nil {
		e.Err = err
		b.say.WarnOnce("%v; not building on it", err)
	}
	return e.Err != nil
}
