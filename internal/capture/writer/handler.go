package writer

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"afterlook/formats/control"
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

var verbs = map[verb]struct {
	do func(handler) error
	// repeatable means that it may be asked again of the next writer, as twice is no different from once.
	repeatable bool
	// looks means that, if it names no area, it is a look at the whole database, which includes the watched patterns.
	looks bool
}{
	"sync":       {do: handler.sync, repeatable: true, looks: true},
	"pin":        {do: handler.pin, repeatable: true, looks: true},
	"distrust":   {do: handler.distrust, repeatable: true},
	"mark":       {do: handler.mark, looks: true},
	"note":       {do: handler.note},
	"event":      {do: handler.logEvent},
	"start-run":  {do: handler.startRun, looks: true},
	"finish-run": {do: handler.finishRun, repeatable: true, looks: true},
	"prepare":    {do: handler.prepareFor, repeatable: true},
	"expect":     {do: handler.expect, repeatable: true},
	"pause":      {do: handler.pause, repeatable: true},
	"settle":     {do: handler.settle, repeatable: true},
	"status":     {do: handler.setStatus, repeatable: true},
	"add":        {do: handler.add},
	"respell":    {do: handler.respell, repeatable: true},
	"remove":     {do: handler.remove},
	"edit":       {do: handler.edit, repeatable: true},
}

// serve carries out a request, and makes the result durable.
func (w *writer) serve(q *request) (a answer) {
	w.warnings.relay = &a.Warnings
	defer func() { w.warnings.relay = nil }()
	w.reviewClients()
	w.standby = standby{}
	err := handler{writer: w, q: q}.dispatch()
	a.fail(cmp.Or(w.save(q.Verb == "pin", q.Verb == "pin"), err))
	if q.Verb == "prepare" && a.err == nil {
		w.standby = standby{q.Client, time.Now().Add(standbyTime)}
	}
	a.Control = w.controlNow()
	return a
}

func (h handler) dispatch() error {
	verb, known := verbs[h.q.Verb]
	if !known {
		return fmt.Errorf("the running auditw does not know the request %q; restart it", h.q.Verb)
	}
	if h.q.Exit != 0 {
		h.watches.failedRun = h.q.Client
	}
	if len(h.q.Areas) == 0 && verb.looks {
		if err := h.searchWatches(atOnce); err != nil {
			return err
		}
	}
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
	if h.monitor != nil && (verb.looks || len(h.q.Areas) > 0) { // the request may leave them untapped
		h.monitor.schedule.activate(0, h.named...)
	}
	return verb.do(h)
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
	if e.Watches != nil {
		c.Watches, h.watches.searched = *e.Watches, time.Time{}
	}
	if e.Directories != nil {
		c.Directories = *e.Directories
	}
	for _, link := range e.Links {
		c.Links = append(slices.DeleteFunc(slices.Clone(c.Links), func(l control.Link) bool { return l.Name == link.Name }), link)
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
