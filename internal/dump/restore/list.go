package restore

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"text/tabwriter"

	"afterlook/formats/dump"
	"afterlook/internal/base/say"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/point"
)

type listed struct {
	File  string `json:"file"`
	Bytes int64  `json:"bytes"`
	dump.Header
}

// List prints what each dump holds, from its header alone.
func (s *Selection) List(out io.Writer, asJSON bool) error {
	list := []listed{}
	var damage []error
	for _, e := range s.dumps {
		if e.Open == nil { // read a pipe to its end, or its writer fails
			e.Err = e.Verify(nil)
		}
		if e.Err != nil {
			damage = append(damage, e.Err)
			continue
		}
		l := listed{e.Path, e.Size, *e.Header}
		l.Areas = slices.DeleteFunc(slices.Clone(l.Areas), func(a dump.Area) bool {
			return len(s.request.Areas) > 0 && !slices.ContainsFunc(s.spans, func(span catalogue.AreaSpan) bool { return span.Name == a.Name })
		})
		if len(l.Areas) > 0 && l.Serial <= s.until {
			list = append(list, l)
		}
	}
	if asJSON {
		enc := json.NewEncoder(out)
		enc.SetIndent("", "  ")
		return errors.Join(append(damage, enc.Encode(list))...)
	}
	if len(list) == 0 {
		s.say.Info("there are no dumps to list")
	}
	return errors.Join(append(damage, printList(out, list))...)
}

func printList(out io.Writer, list []listed) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, l := range list {
		fmt.Fprintf(w, "%s\n  %s dump %x of database %s at serial %d, written %s\n",
			say.Escape(l.File), l.Kind, l.ID[:4], l.Database, l.Serial, point.Spell(l.Created))
		for _, a := range l.Areas {
			holds := "whole"
			if a.Base != nil {
				holds = fmt.Sprintf("changes since dump %x at serial %d", a.Base.ID[:4], a.Base.Serial)
			}
			fmt.Fprintf(w, "  %s\t%s\t%s\t%04o %d:%d\t%s\n", say.Escape(a.Name), say.Escape(string(a.Kind)), say.Bytes(a.Size), a.Mode, a.UID, a.GID, holds)
		}
	}
	return w.Flush()
}
