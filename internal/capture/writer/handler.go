package writer

import (
	"cmp"
	"fmt"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/capture"
)

// handler carries out one request.
type handler struct {
	*writer
	q     *request
	named []*capture.Area // the areas that q names, or all
}

var verbs = map[verb]func(handler) error{
	"sync":       handler.sync,
	"pin":        handler.pin,
	"distrust":   handler.distrust,
	"mark":       handler.mark,
	"note":       handler.note,
	"event":      handler.logEvent,
	"start-run":  handler.startRun,
	"finish-run": handler.finishRun,
	"expect":     handler.expect,
	"pause":      handler.pause,
	"settle":     handler.settle,
	"status":     handler.setStatus,
	"add":        handler.add,
	"respell":    handler.respell,
	"remove":     handler.remove,
	"edit":       handler.edit,
}

// serve carries out a request, and makes the result durable.
func (w *writer) serve(q *request) (a answer) {
	w.warnings.relay = &a.Warnings
	defer func() { w.warnings.relay = nil }()
	w.reviewClients()
	err := handler{writer: w, q: q}.dispatch()
	a.fail(cmp.Or(w.save(q.Verb == "pin", q.Verb == "pin"), err))
	a.Control = w.controlNow()
	return a
}

func (h handler) dispatch() error {
	if len(h.q.Areas) == 0 {
		h.named = slices.Clone(h.areas)
	}
	for _, name := range h.q.Areas {
		a := h.area(name)
		if a == nil {
			return fmt.Errorf("there is no area %q; the areas are: %s", name, say.Some(h.controlNow().AreaNames()))
		}
		h.named = append(h.named, a)
	}
	if do := verbs[h.q.Verb]; do != nil {
		return do(h)
	}
	return fmt.Errorf("the running auditw does not know the request %q; restart it", h.q.Verb)
}

func (h handler) sync() error { return h.catch(h.named, false) }

func (h handler) pin() error {
	if err := h.sync(); err != nil {
		return err
	}
	for _, a := range h.named {
		if err := a.OpenShadow(); err != nil {
			return err
		}
	}
	return nil
}

func (h handler) distrust() error {
	for _, a := range h.named {
		a.Distrust()
	}
	return h.pin()
}

func (h handler) mark() error {
	if err := h.sync(); err != nil {
		return err
	}
	// In a block of its own, a mark can outlive the commit before it when the trail is pruned.
	_ = h.fail(h.tail.blocks.Flush()) // event reports it
	return h.event(&record.Record{Type: record.TypeMark, Name: h.q.Name, Label: h.q.Label})
}

func (h handler) note() error {
	h.q.Label.Run = h.runOf(h.q.PID)
	return h.log.Note(h.q.Label)
}

func (h handler) edit() error {
	c, e := h.control, h.q.Edit
	if e.Archives != nil {
		c.Archives = *e.Archives
	}
	if e.Settings != nil {
		c.Settings = *e.Settings
	}
	if len(e.PrunedDumps) > 0 {
		c.PrunedDumps = e.PrunedDumps
	}
	c.FirstBlock = max(c.FirstBlock, e.FirstBlock)
	if e.Owner != "" && e.Owner != c.Owner {
		c.Owner = e.Owner
		if err := h.claimStore(); err != nil {
			return h.fail(err)
		}
	}
	if e.Rotate {
		return h.rotate()
	}
	return h.changed()
}
