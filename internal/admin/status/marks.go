package status

import (
	"fmt"
	"slices"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/point"
)

// serials spells the transactions after since, up to until.
func serials(since, until uint64) string {
	if until <= since {
		return "none"
	}
	return record.Span{First: since + 1, Last: until}.String()
}

type mark struct {
	Name   string    `json:"name"`
	Serial uint64    `json:"serial"`
	Time   time.Time `json:"time"`
	// Superseded means that a later mark has the same name.
	Superseded bool `json:"superseded"`
}

func marks(_ *say.Reporter, src store.Source) ([]mark, error) {
	t, err := src.Trail()
	if err != nil {
		return nil, err
	}
	var list []mark
	seen := map[string]bool{}
	err = t.Events(func(rec *record.Record) error {
		if rec.Type == record.TypeMark {
			list = append(list, mark{rec.Name, rec.Serial, rec.Time, seen[rec.Name]})
			seen[rec.Name] = true
		}
		return nil
	})
	slices.Reverse(list)
	return list, err
}

func (m mark) cells() []string {
	if m.Superseded {
		m.Name += " (superseded)"
	}
	return []string{fmt.Sprint(m.Serial), point.Spell(m.Time), m.Name}
}
