package config

import (
	"cmp"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"afterlook/formats/control"
	"afterlook/internal/base/duration"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/capture/writer"
	"afterlook/internal/store"
)

// none is how a setting that is off is shown and typed.
const none = "none"

type setting struct {
	name, about string
	isDuration  bool
	show        func() string
	set         func(text string) error
}

// settingsOf describes each setting of s.
func settingsOf(s *control.Settings) []setting {
	return []setting{
		size("segment-size", "start a new segment past this size", &s.SegmentSize, 1<<10, 1<<30),
		interval("poll-interval", "how often a follower looks at an idle area", &s.PollInterval, time.Millisecond, 10*time.Second),
		interval("sync-interval", "how long a captured commit may wait to be durable", &s.SyncInterval, time.Millisecond, time.Minute),
		interval("ship-interval", "how often a follower uploads to the archives", &s.ShipInterval, 10*time.Millisecond, duration.Day),
		{"keep-dumps", "full dumps that a bare ctlfile prune keeps", false,
			func() string { return orNone(s.KeepDumps != 0, strconv.Itoa(s.KeepDumps)) },
			func(text string) (err error) {
				if s.KeepDumps, err = strconv.Atoi(text); text != none && (err != nil || s.KeepDumps < 1) {
					return fault.Usagef("keep-dumps must be a number from 1, or %s", none)
				}
				return nil
			}},
		{"keep-for", "how far back a bare ctlfile prune keeps recovery possible", false,
			func() string { return orNone(s.KeepFor != 0, duration.Format(s.KeepFor)) },
			func(text string) (err error) {
				s.KeepFor = 0
				if text != none {
					s.KeepFor, err = duration.ParseRetention(text)
				}
				return err
			}},
		interval("max-dump-age", "past this, ctlfile status --check fails", &s.MaxDumpAge, time.Second, 36500*duration.Day),
		interval("max-lag", "if a commit waits this long for a follower, ctlfile status --check fails", &s.MaxLag, time.Second, 36500*duration.Day),
		interval("max-read-lock", "how long capture may hold up the commits of a rollback-journal database that never rests", &s.MaxReadLock, time.Millisecond, time.Hour),
		size("max-queue", "one area's commits that may wait to be logged; beyond it they are merged", &s.MaxQueue, 64<<10, 1<<40),
		schedule("full-dump-every", "how often a follower writes a full dump, and then prunes", &s.FullDumpEvery),
		schedule("dump-every", "how often a follower writes an incremental dump, and then prunes", &s.DumpEvery),
		list("omit", "TABLE or TABLE.COLUMN, with commas, to leave out of row records; pages still hold the values", &s.Omit),
		list("keep-later", "COLUMN or TABLE.COLUMN, with commas, whose later value an undo keeps, such as updated_at", &s.KeepLater),
		list("exclusive", "areas or patterns, with commas, whose application uses locking_mode=EXCLUSIVE, so that they are read without locks", &s.Exclusive),
	}
}

// size is a setting for a number of bytes.
func size(name, about string, n *int64, least, most int64) setting {
	return setting{name, about, false, func() string { return formatSize(*n) }, func(text string) (err error) {
		if *n, err = parseSize(text); err == nil && (*n < least || *n > most) {
			return fault.Usagef("%s must be from %s to %s", name, formatSize(least), formatSize(most))
		}
		return err
	}}
}

// list is a setting for names with commas between them.
func list(name, about string, items *[]string) setting {
	return setting{name, about, false, func() string { return orNone(len(*items) > 0, strings.Join(*items, ",")) }, func(text string) error {
		*items = nil
		for item := range strings.SplitSeq(text, ",") {
			if item = strings.TrimSpace(item); item != "" && text != none {
				*items = append(*items, item)
			}
		}
		return nil
	}}
}

// schedule is an interval that may be off.
func schedule(name, about string, d *time.Duration) setting {
	on := interval(name, about, d, time.Second, 36500*duration.Day)
	return setting{name, about, true, func() string { return orNone(*d != 0, on.show()) }, func(text string) error {
		if text == none {
			*d = 0
			return nil
		}
		return on.set(text)
	}}
}

// interval is a setting for a length of time.
func interval(name, about string, d *time.Duration, least, most time.Duration) setting {
	return setting{name, about, true, func() string { return duration.Format(*d) }, func(text string) (err error) {
		if *d, err = duration.Parse(text); err == nil && (*d < least || *d > most) {
			return fault.Usagef("%s must be from %s to %s", name, duration.Format(least), duration.Format(most))
		}
		return err
	}}
}

func orNone(set bool, text string) string {
	if set {
		return text
	}
	return none
}

func listSettings(out io.Writer, all []setting) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, s := range all {
		fmt.Fprintf(w, "%s\t%s\t%s\n", s.name, say.Escape(s.show()), s.about)
	}
	return w.Flush()
}

// SettingsHelp lists the settings with their defaults.
func SettingsHelp() string {
	var text strings.Builder
	_ = listSettings(&text, settingsOf(new(control.DefaultSettings()))) // a Builder cannot fail
	return "The settings, with their defaults:\n" + strings.TrimSpace(text.String())
}

func findSetting(all []setting, typed string) (setting, error) {
	name := strings.ReplaceAll(strings.ToLower(typed), "_", "-")
	if at := slices.IndexFunc(all, func(s setting) bool { return s.name == name }); at >= 0 {
		return all[at], nil
	}
	var names []string
	for _, s := range all {
		names = append(names, s.name)
	}
	return setting{}, fault.Usagef("there is no setting %q; they are: %s", typed, strings.Join(names, ", "))
}

// Set lists the settings, prints the one named, or changes those given as NAME VALUE or NAME=VALUE.
func Set(db *store.DB, args []string, out io.Writer) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	all, before := settingsOf(&c.Settings), c.Settings
	if len(args) == 0 {
		return listSettings(out, all)
	}
	if len(args) == 1 && !strings.Contains(args[0], "=") {
		s, err := findSetting(all, args[0])
		if err == nil {
			_, err = fmt.Fprintln(out, say.Escape(s.show()))
		}
		return err
	}
	changed, err := changeSetting(db.Say, all, args)
	if err != nil {
		return err
	}
	if !slices.Equal(before.Omit, c.Settings.Omit) {
		checkOmit(db, c)
	}
	var done []string
	for _, s := range changed {
		done = append(done, s.name+"="+s.show())
	}
	if !reflect.DeepEqual(before, c.Settings) {
		err = writer.With(db, func(s *writer.Session) error {
			if err := s.Edit(writer.Edit{Settings: &c.Settings}); err != nil {
				return err
			}
			return s.LogEvent("set", strings.Join(done, " "))
		})
	}
	if err != nil {
		return err
	}
	for _, s := range changed {
		db.Say.Info("%s is now %s", s.name, s.show())
	}
	return nil
}

// CheckSet reports whether Set would refuse some changes, without a database.
func CheckSet(args []string) error {
	_, err := changeSetting(say.Discard(), settingsOf(new(control.DefaultSettings())), args)
	return err
}

func changeSetting(report *say.Reporter, all []setting, args []string) (changed []setting, err error) {
	for ; len(args) > 0; args = args[1:] {
		name, value, joined := strings.Cut(args[0], "=")
		s, err := findSetting(all, name)
		if err != nil {
			return nil, err
		}
		if !joined && len(args) == 1 {
			return nil, fault.Usagef("%s needs a value", s.name)
		} else if !joined {
			args, value = args[1:], args[1]
		}
		if err := s.set(cmp.Or(value, none)); err != nil {
			return nil, err
		}
		if s.isDuration {
			duration.Explain(report, s.name, value)
		}
		changed = append(changed, s)
	}
	return changed, nil
}
