package flatfile

import (
	"bufio"
	"cmp"
	"io"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/base/tally"
)

// Patcher applies or undoes chosen transactions on one plain file or record
// file. It never writes to the file: call Add for each record, then Finish,
// then copy Reader to the file's replacement, then Close.
//
// While the file is exactly as a transaction found or left it, the transaction's
// page records are used, so that the order and spelling of rows come back too.
// Otherwise a record file is changed by rows, and a plain file, or a record
// file across a gap, by those bytes that can be shown to be in their place.
type Patcher struct {
	spec     control.Spec
	options  Options
	result   Result
	original *io.SectionReader

	file        *rope
	base, added *scratch.Spool // what file is made of, beside the original

	state    *record.State // the file's, if it is known
	diverged bool          // it can no longer be known
	unproved bool          // state comes from the stream, not from the bytes

	tx    transaction
	batch batch
	say   *say.Reporter
}

// transaction is the one whose records are arriving.
type transaction struct {
	serial      uint64
	from, to    *record.State // in the direction of travel
	splice      bool
	clipped     bool // its page records are being read as splices
	shift       shift
	gap         string
	pages, rows scratch.Tape
	unplaced    bool // it has a row with no Place, so the order of its rows may matter
	columns     columnChange
}

// NewPatcher starts from the file's current contents, which must not change until Close.
func NewPatcher(report *say.Reporter, spec control.Spec, file *io.SectionReader, options Options) *Patcher {
	p := &Patcher{say: report, spec: spec, options: options, original: file}
	p.base, p.added = &scratch.Spool{}, &scratch.Spool{}
	p.file = ropeOf(file, p.added)
	p.batch.limit = batchSize
	return p
}

// Add takes the area's next begin, page, row, gap or commit record, and keeps
// none of its memory. Transactions come in the order in which to apply them,
// so newest first for an undo. The records of each come as the stream has them,
// not inverted. Page records stand for their whole transaction: a caller that
// leaves out a row must leave them out too.
func (p *Patcher) Add(rec *record.Record) error {
	tx := &p.tx
	switch rec.Type {
	case record.TypeBegin:
		if err := p.commit(); err != nil {
			return err
		}
		tx.serial, tx.splice, tx.from = rec.Serial, rec.Splice, cloneState(rec.Old)
	case record.TypePage:
		return tx.pages.Add(0, rec)
	case record.TypeRow:
		if p.spec.Kind == record.File {
			return fault.Usagef("%s is a plain file, which has no rows; to change it by rows, add it with --kind csv, jsonl or fixed", p.spec.Name)
		}
		tx.unplaced = tx.unplaced || rec.Place == nil
		if p.spec.Kind == record.CSV {
			tx.columns.learn(rec, p.options.Undo)
		}
		return tx.rows.Add(0, rec)
	case record.TypeGap:
		tx.gap = cmp.Or(rec.Reason, "no reason is given")
	case record.TypeSchema:
		return fault.Usagef("%s is not a SQLite database, so a schema record cannot be applied to it", p.spec.Name)
	case record.TypeCommit:
		tx.to = cloneState(rec.New)
		if p.options.Undo {
			tx.from, tx.to = tx.to, tx.from
		}
		return p.commit()
	}
	return nil
}

func cloneState(s *record.State) *record.State {
	if s == nil {
		return nil
	}
	return new(*s)
}

func (p *Patcher) commit() error {
	tx := &p.tx
	defer tx.reset()
	// Only zeros at the end can come or go with no page record.
	hasBytes := tx.from != nil && tx.to != nil && (tx.pages.End() > 0 || tx.from.Sum == tx.to.Sum && tx.rows.End() == 0)
	exact := false
	if hasBytes {
		if err := p.learnState(); err != nil {
			return err
		}
		exact = p.state != nil && *p.state == *tx.from
	}
	if exact && tx.gap == "" {
		reused, err := p.meetsReusedKey()
		if err != nil {
			return err
		}
		exact = !reused
	}
	switch {
	case exact:
		return p.applyExactly()
	case hasBytes && (p.spec.Kind == record.File || tx.gap != ""):
		return p.applyBytes()
	case tx.gap != "":
		p.conflict(&Conflict{Serial: tx.serial, Op: record.Update, Firm: true, Reason: "the change has no rows (" + tx.gap +
			"), and its page records are not in the stream; select it whole, as with auditfilter --serial"})
	case tx.rows.End() > 0 && hasBytes:
		if err := p.warnOfPreamble(); err != nil {
			return err
		}
		return p.applyRows()
	case tx.rows.End() > 0:
		return p.applyRows()
	case p.spec.Kind == record.File && (tx.pages.End() > 0 || tx.from != nil):
		return fault.Usagef("%s is a plain file, and the stream lacks the page records or checksums of serial %d; "+
			"select whole transactions, and give --pages with --format json", p.spec.Name, tx.serial)
	case tx.pages.End() > 0:
		p.say.Warn("%s: serial %d changed no row, only the order, the spelling or a title, and the file has changed since; that is left as it is",
			p.spec.Name, tx.serial)
	}
	return nil
}

// paged reports whether its runs lie in a file that runs on in zeros, and whose size is set afterwards.
func (tx *transaction) paged() bool { return !tx.splice && !tx.clipped }

func (tx *transaction) reset() {
	tx.pages.Reset()
	tx.rows.Reset()
	*tx = transaction{pages: tx.pages, rows: tx.rows}
}

func (p *Patcher) learnState() error {
	if p.state != nil || p.diverged {
		return nil
	}
	state, err := record.StateOf(p.file.reader())
	p.state = &state
	return err
}

// forgetState comes before any change that no checksum in the stream can vouch for.
func (p *Patcher) forgetState() error {
	want, unproved := p.state, p.unproved
	p.state, p.unproved, p.diverged = nil, false, true
	if !unproved {
		return nil
	}
	got, err := record.StateOf(p.file.reader())
	if err == nil && got != *want {
		return fault.Damagedf("%s: the stream's page records do not give the checksum that it logs; run ctlfile verify, or select whole transactions", p.spec.Name)
	}
	return err
}

// rewrite replaces the file with what write makes of it.
func (p *Patcher) rewrite(write func(io.Writer) error) error {
	next := &scratch.Spool{}
	out := bufio.NewWriterSize(next, 64<<10)
	if err := cmp.Or(write(out), out.Flush()); err != nil {
		next.Reset()
		return err
	}
	p.base.Reset()
	p.added.Reset()
	p.base, p.file = next, ropeOf(next.Reader(), p.added)
	return nil
}

// conflict reports c, and says whether to make the change all the same.
func (p *Patcher) conflict(c *Conflict) (force bool) {
	p.result.Conflicts.Add(c.Op)
	if p.options.Conflict != nil {
		p.options.Conflict(c)
	}
	switch {
	case p.options.OnConflict == tally.Skip, p.options.OnConflict == tally.Force && c.Erased && !c.Firm:
		p.result.Skipped.Add(c.Op)
	case p.options.OnConflict == tally.Force && !c.Firm:
		return true
	default:
		p.result.Stopped = true
	}
	return false
}

func (p *Patcher) applied(rec *record.Record) error {
	p.result.Applied.Add(rec.Op)
	if p.options.Applied == nil {
		return nil
	}
	return p.options.Applied(rec)
}

// Finish makes the changes that are still pending. Conflicts are in the result, and are not errors.
func (p *Patcher) Finish() (Result, error) {
	for _, step := range []func() error{p.commit, p.flush, p.forgetState} {
		if err := step(); err != nil {
			return p.result, err
		}
	}
	if p.result.Stopped {
		p.file = ropeOf(p.original, p.added)
		return p.result, nil
	}
	m, whole := newMatcher(p.original, p.Reader()), span{0, p.original.Size()}
	p.result.Changed = p.file.size() != whole.len() || m.commonPrefix(whole, whole) != whole.len()
	return p.result, m.err
}

// Reader reads the new file, after Finish.
func (p *Patcher) Reader() *io.SectionReader { return p.file.reader() }

// Close frees the scratch space.
func (p *Patcher) Close() {
	p.tx.reset()
	p.batch.changes.Reset()
	p.base.Reset()
	p.added.Reset()
}
