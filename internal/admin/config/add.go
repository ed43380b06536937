package config

import (
	"cmp"
	"path/filepath"
	"slices"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/capture"
	"afterlook/internal/capture/discover"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
)

// Init makes a database at root, or in the working directory, with the given files as its areas.
func Init(report *say.Reporter, root, storeDir string, operands []string, choice Choice) error {
	db, err := writer.Locate(report, cmp.Or(root, "."), storeDir)
	if err != nil {
		return err
	}
	p, err := newPlan(db, &control.Control{}, operands, choice)
	if err == nil {
		err = writer.Init(db, p.added)
	}
	if err == nil && p.edits() {
		err = writer.With(db, func(s *writer.Session) error { return s.Edit(p.edit()) })
	}
	if err != nil {
		return err
	}
	if outer := filepath.Dir(db.Root); outer != db.Root {
		if root := store.Above(outer); root != "" {
			report.Info("this is a second database, inside that of %s; to add to that one instead, run: rm -r %s && ctlfile add FILE", root, say.Word(db.Path()))
		}
	}
	p.advise()
	if len(p.added) == 0 && len(p.patterns) == 0 {
		report.Info("made an empty database in %s; next, run: ctlfile add FILE", db.Root)
	} else {
		report.Info("made a database of %s; nothing can be restored until you run: dumpw", describe(p.added))
	}
	return nil
}

// Watch is Add for patterns alone. One that is watched already changes nothing.
func Watch(db *store.DB, patterns []string, choice Choice) error {
	choice.Watch = patterns
	return Add(db, nil, choice)
}

// Add makes files areas, and logs their contents.
func Add(db *store.DB, operands []string, choice Choice) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	p, err := newPlan(db, c, operands, choice)
	if err != nil {
		return err
	}
	if len(p.added)+len(p.respelt) == 0 && len(operands) > 0 && len(db.AcceptedLinks()) == 0 {
		db.Say.Info("found no new files to add")
	}
	if len(p.added)+len(p.respelt) == 0 && !p.edits() {
		return nil
	}
	return writer.With(db, p.carryOut)
}

func (p *plan) carryOut(s *writer.Session) error {
	var done []string
	// The writer needs the links first. The patterns come last, or a follower could add their files before we do.
	if links := p.db.AcceptedLinks(); len(links) > 0 {
		if err := s.Edit(writer.Edit{Links: links}); err != nil {
			return err
		}
		for _, link := range links {
			done = append(done, link.Name+" as a link to "+link.Target)
		}
	}
	if len(p.respelt) > 0 {
		if err := s.Respell(p.respelt); err != nil {
			return err
		}
		p.db.Say.Info("later changes to %s are read as you have said", describe(p.respelt))
		done = append(done, "the spelling of "+describe(p.respelt))
	}
	if len(p.added) > 0 {
		c, err := s.Add(p.added)
		if err != nil {
			return err
		}
		p.db.Say.Info("added %s; the trail is at serial %d", describe(p.added), c.Head.Serial)
		done = append(done, describe(p.added))
	}
	if len(p.patterns)+len(p.dirs) > 0 {
		if err := s.Edit(p.edit()); err != nil {
			return err
		}
	}
	p.advise()
	for _, pattern := range p.patterns {
		done = append(done, "--watch "+pattern)
	}
	return s.LogEvent("add", strings.Join(slices.Concat(done, p.dirs), ", "))
}

// edits reports whether the plan changes more of the control file than its areas.
func (p *plan) edits() bool { return len(p.patterns)+len(p.dirs)+len(p.db.AcceptedLinks()) > 0 }

func (p *plan) edit() writer.Edit {
	return writer.Edit{Watches: &p.control.Watches, Directories: &p.control.Directories, Links: p.db.AcceptedLinks()}
}

// advise says what the user may not expect of the new areas and patterns.
func (p *plan) advise() {
	var encrypted []string
	for _, spec := range p.added {
		if spec.Kind == record.File && capture.LooksEncrypted(filepath.Join(p.db.Root, spec.Name)) {
			encrypted = append(encrypted, spec.Name)
		}
	}
	if advice := discover.JournalAdvice(p.db, p.added); advice != "" {
		p.db.Say.Info("%s", advice)
	}
	if encrypted != nil {
		p.db.Say.Warn("%s: this looks like an encrypted database, so it is kept whole, by pages, and has no rows", say.Some(encrypted))
	}
	for _, pattern := range p.patterns {
		p.db.Say.Info("watching %s: a file that matches becomes an area, and one that is deleted is retired", pattern)
	}
}

func describe(specs []control.Spec) string {
	if len(specs) == 0 || len(specs) > 5 {
		return say.Count(len(specs), "area")
	}
	var words []string
	for _, spec := range specs {
		words = append(words, spec.Name+" ("+string(spec.Kind)+")")
	}
	return strings.Join(words, ", ")
}
