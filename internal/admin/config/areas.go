// Package config changes what is audited and how: it turns the files and
// directories that a user names into areas, and shows and changes the settings.
package config

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/discover"
	"afterlook/internal/store"
)

// Choice is what the user said about the new areas. All of it is optional.
type Choice struct {
	Kind     string
	Keys     []string // each may be a list with commas
	Length   int
	Encoding string

	Separator          string
	NoHeader, NoQuotes *bool

	// Watch lists patterns, whose files get the rest of the choice, now and later.
	Watch []string
}

// spelling reports whether the choice says how a record file is spelt, which can be corrected later.
func (c Choice) spelling() bool {
	return c.Encoding != "" || c.Separator != "" || c.NoHeader != nil || c.NoQuotes != nil
}

// respell puts what the choice says about spelling into spec.
func (c Choice) respell(spec *control.Spec) {
	spec.Encoding, spec.Separator = cmp.Or(c.Encoding, spec.Encoding), cmp.Or(c.Separator, spec.Separator)
	spec.NoHeader, spec.NoQuotes = *cmp.Or(c.NoHeader, &spec.NoHeader), *cmp.Or(c.NoQuotes, &spec.NoQuotes)
}

func (c Choice) spec() (control.Spec, error) {
	spec := control.Spec{Kind: record.Kind(strings.ToLower(c.Kind)), Length: c.Length}
	for _, list := range c.Keys {
		for key := range strings.SplitSeq(list, ",") {
			spec.Key = append(spec.Key, strings.TrimSpace(key))
		}
	}
	switch spec.Kind {
	case "tsv":
		spec.Kind, spec.Separator = record.CSV, "\t"
	case "ndjson":
		spec.Kind = record.JSONL
	case "", record.SQLite, record.File, record.CSV, record.JSONL, record.Fixed:
	default:
		return spec, fault.Usagef("there is no kind %q; use sqlite, file, csv, tsv, jsonl or fixed", c.Kind)
	}
	c.respell(&spec)
	return spec, nil
}

// plan is what init or add is to do.
type plan struct {
	db      *store.DB
	control *control.Control // with the patterns and directories as they will be

	added, respelt []control.Spec
	planned        map[string]bool
	patterns, dirs []string // the new ones
}

// newPlan takes each file named, each file under a directory named that is not an area yet, and the files that new patterns match.
func newPlan(db *store.DB, c *control.Control, operands []string, choice Choice) (*plan, error) {
	template, err := choice.spec()
	if err != nil {
		return nil, err
	}
	p := &plan{db: db, control: c, planned: map[string]bool{}}
	for _, typed := range choice.Watch {
		if len(operands) > 0 && !discover.HasWildcard(typed) {
			return nil, fault.Usagef("--watch %s has no wildcard, so the shell may have expanded it; quote the pattern, as in --watch '*.db'", typed)
		}
		if err := p.watch(typed, template); err != nil {
			return nil, err
		}
	}
	areas := map[string]control.Spec{}
	for _, spec := range c.Specs() {
		areas[spec.Name] = spec
	}
	for _, operand := range operands {
		names, walked, err := p.expand(operand)
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			spec, exists := areas[name]
			switch {
			case p.planned[name] || exists && walked:
			case !exists:
				err = p.take(&p.added, name, template)
			case choice.spelling() && keeps(template, spec):
				choice.respell(&spec)
				err = p.take(&p.respelt, name, spec)
			case len(db.AcceptedLinks()) == 0: // naming an area is also how to accept its link
				err = fmt.Errorf("%s is an area already; to change its kind or key, run ctlfile remove %s first", name, say.Path(name))
			}
			if err != nil {
				return nil, err
			}
		}
	}
	if len(p.patterns) > 0 {
		err = p.addMatches()
	}
	return p, err
}

func (p *plan) take(list *[]control.Spec, name string, spec control.Spec) error {
	spec.Name, spec.Key, p.planned[name] = name, slices.Clone(spec.Key), true
	err := discover.Examine(p.db, &spec)
	*list = append(*list, spec)
	return err
}

func (p *plan) addDir(name string) {
	if !slices.Contains(p.control.Directories, name) {
		p.control.Directories, p.dirs = append(p.control.Directories, name), append(p.dirs, name)
	}
}

// keeps reports whether a choice leaves an area's kind, key and length as they are.
func keeps(chosen, area control.Spec) bool {
	return cmp.Or(chosen.Kind, area.Kind) == area.Kind && cmp.Or(chosen.Length, area.Length) == area.Length &&
		(chosen.Key == nil || slices.Equal(chosen.Key, area.Key))
}

// expand returns the names that an operand stands for, and whether it is a directory.
func (p *plan) expand(operand string) (names []string, walked bool, err error) {
	db := p.db
	name, err := db.NameOf(operand)
	if err != nil {
		return nil, false, err
	}
	top := filepath.Join(db.Root, name)
	info, err := os.Stat(top)
	if err != nil && discover.HasWildcard(operand) {
		return nil, false, fmt.Errorf("%w; for a pattern, use --watch %s", err, say.Word(operand))
	} else if err != nil {
		return nil, false, fmt.Errorf("%w; a file must exist before it can be an area", err)
	}
	db.AcceptLink(name)
	if database, is := discover.SidecarOf(top); is {
		return nil, false, fault.Usagef("%s belongs to the database %s; add that instead", operand, filepath.Base(database))
	} else if !info.IsDir() {
		return []string{name}, false, nil
	}
	p.addDir(name)
	names, err = discover.Walk(db, p.control.Archives, name, func(file, why string) { db.Say.Info("skipped %s: %s", file, why) })
	return names, true, err
}
