package apply

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/apply/sqlrows"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/base/tally"
	"afterlook/internal/stream/render"
)

const (
	// conflictsShown is how many conflicts are listed when they stop a real run. Otherwise each one is.
	conflictsShown = 20
	// blameDepth is how many transactions are searched for the cause of a conflict of a record that has no serial.
	blameDepth = 100_000
)

func (o Options) did(transactions int64) string {
	verb := "applied "
	switch {
	case o.SQL && o.Undo:
		verb = "changed nothing; the script undoes "
	case o.SQL:
		verb = "changed nothing; the script applies "
	case o.DryRun && o.Undo:
		verb = "dry run: would undo "
	case o.DryRun:
		verb = "dry run: would apply "
	case o.Undo:
		verb = "undid "
	}
	return verb + say.Count(transactions, "transaction")
}

func reportCounts(report *say.Reporter, t *tally.Tally, o Options) {
	applied, tell := "applied", report.Info
	if o.DryRun {
		applied = "would apply"
	}
	if t.Conflicts.Total() > 0 {
		tell = report.Warn
	}
	orNone := func(c tally.Counts) string {
		if c.Total() == 0 {
			return "0"
		}
		return c.String()
	}
	tell("%s %s; skipped %s; in conflict %s", applied, t.Applied, orNone(t.Skipped), orNone(t.Conflicts))
}

// report says what a job did or would do, once its locks are released.
func (j *job) report() error {
	if j.DryRun && (!j.SQL || !j.tally.Blocked(j.OnConflict)) {
		if err := j.listChanges(); err != nil && !errors.Is(err, syscall.EPIPE) {
			return err
		}
	}
	if err := j.listConflicts(); err != nil {
		return err
	}
	if j.tally.Blocked(j.OnConflict) {
		if !j.DryRun {
			j.tally.Applied = tally.Counts{}
		}
		reportCounts(j.say, &j.tally, j.Options)
		return fault.Conflictf("%s, nothing changed; %s", say.Count(j.tally.Conflicts.Total(), "conflict"), j.advice())
	}
	if j.OnConflict == tally.Skip {
		j.tally.Skipped.Merge(j.tally.Conflicts)
	}
	logged := ""
	if j.logged {
		logged = fmt.Sprintf("; logged under %s, up to serial %d", j.label.User, j.head())
	}
	j.say.Info("%s by %s%s", j.did(j.transactions), j.way, logged)
	if j.held > 0 {
		j.say.Info("skipped %s that the target already holds; --again makes them once more, and --undo takes them back", say.Count(j.held, "transaction"))
	}
	reportCounts(j.say, &j.tally, j.Options)
	return nil
}

func (j *job) advice() string {
	flags := func(flag string, names []string, suffix string) (text string) {
		for _, name := range names {
			text += " " + flag + " " + say.Word(name) + suffix
		}
		return text
	}
	switch {
	case len(j.tally.Unfilled) > 0:
		return "give a value for the rows that never had one, with" + flags("--fill", j.tally.Unfilled, "=VALUE")
	case len(j.tally.Stamps) > 0 && j.OnConflict == tally.Stop && !j.script.Written:
		return "where only a stamp has moved on, keep it and take back the rest, with" + flags("--keep-later", j.tally.Stamps, "") +
			"; for other conflicts, use --on-conflict skip"
	case j.tally.Stuck:
		return "a table's definition cannot be reached, which can be neither skipped nor forced; put those rows right first"
	case j.OnConflict == tally.Force:
		return "not even force can make these changes; put those rows right first, or use --on-conflict skip"
	case j.tally.Torn && j.Undo && j.tally.Firm == 0:
		return "skipping would leave a table half rebuilt; use auditfilter --with-dependents to undo later changes to it too, or --on-conflict force to give up the values named"
	case j.tally.Torn && j.Undo:
		return "skipping would leave a table half rebuilt; use auditfilter --with-dependents to undo later changes to it too"
	case j.tally.Torn:
		return "skipping would leave a table half rebuilt; select the changes that these build on too"
	case j.script.Written:
		return "correct the records, or use --on-conflict skip or force"
	case j.Undo && j.tally.Foreign:
		return "use --on-conflict skip, or undo the serials named above too; auditfilter --with-dependents does not follow foreign keys"
	case j.Undo:
		return "use --on-conflict skip, or auditfilter --with-dependents to undo later changes too"
	}
	return "select the changes that these build on too, or use --on-conflict skip or force"
}

func (j *job) listConflicts() error {
	if err := j.blame(); err != nil {
		j.say.Warn("who made the later changes is not known: %v", err)
	}
	all, lines := j.DryRun || !j.tally.Blocked(j.OnConflict), 0
	err := j.tally.Lines(func(line string) {
		if lines++; all || lines <= conflictsShown {
			j.say.Warn("%s", line)
		}
	})
	if !all && lines > conflictsShown {
		j.say.Warn("and %d more; --dry-run lists them all", lines-conflictsShown)
	}
	return err
}

// blame adds to the conflicts in live areas the serial and user that caused them.
func (j *job) blame() error {
	for _, a := range j.areas {
		if !a.live || !slices.ContainsFunc(j.tally.First, func(c tally.Conflict) bool { return c.Area == a.Name }) {
			continue
		}
		h := a.history
		if h == nil {
			first := max(j.head(), blameDepth) - blameDepth
			if len(a.serials) > 0 {
				first = a.serials[0].First
			}
			h = history.New(j.say, a.Name, first, 0)
			defer h.Close()
		}
		t, err := j.trail()
		if err == nil {
			err = h.Blame(t, j.before, j.tally.First)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// listChanges writes each change that a dry run made and gave up.
func (j *job) listChanges() error {
	if j.SQL && (len(j.areas) > 1 || len(j.areas) == 1 && j.areas[0].Kind != record.SQLite) {
		return fault.Usagef("a script is for one SQLite database, and the stream changes %s; choose one with auditfilter --area", say.Some(j.areaNames()))
	}
	out := bufio.NewWriter(j.Preview)
	for _, a := range j.areas {
		if err := a.list(out); err != nil {
			return err
		}
	}
	return out.Flush()
}

// listRecords writes a line for each change on a tape.
func listRecords(out io.Writer, changes *scratch.Tape) error {
	return changes.Each(func(_ uint64, rec *record.Record) (err error) {
		switch area := say.Escape(rec.Area); {
		case rec.Type == record.TypeCommit || rec.Table == sqlrows.SequenceTable:
		case rec.Type == record.TypePage:
			_, err = fmt.Fprintf(out, "%s: %s\n", area, sqlrows.HeaderChange(rec))
		case rec.Type == record.TypeRow && rec.Table == "": // the file stands for the table
			_, err = fmt.Fprintln(out, render.Change(rec))
		default:
			_, err = fmt.Fprintf(out, "%s: %s\n", area, render.Change(rec))
		}
		return err
	})
}

func (j *job) areaNames() (names []string) {
	for _, a := range j.areas {
		names = append(names, a.Name)
	}
	return names
}
