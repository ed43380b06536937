// Package sqlrows makes row and schema changes in a SQLite database, inside
// one transaction, checking each against what its record expects.
//
// Triggers and foreign-key actions are off, because a captured stream holds
// their effects already. Foreign keys are checked at the end.
package sqlrows

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/base/say"
	"afterlook/internal/base/scratch"
	"afterlook/internal/base/tally"
	"afterlook/internal/sqlite/conn"
)

// Transaction is some changes, already turned round if they are being undone.
type Transaction struct {
	Serial uint64
	// Alters repeats the alter records, which bear on the rows that come before them.
	Alters []record.Record
	// Each visits the row, schema and page records in the order in which to make them.
	Each func(visit func(*record.Record) error) error
}

// Source visits transactions in the order in which to make them. It may be called more than once.
type Source func(visit func(*Transaction) error) error

// Options say how to take the records.
type Options struct {
	Area       string
	OnConflict tally.Policy
	Undo       bool
	// Written means that the records were not captured: images may be partial, and a row may change twice in a transaction.
	Written bool
	// Dump means that the records are a dump's, so that the tables which they create may be there already.
	Dump bool
	// JSON means that numbers may have passed through a tool that does not tell 1 from 1.0.
	JSON bool
	// Unproved means that nothing shows that they did not.
	Unproved bool
	// Exact means that the result is a state which the database was in before, so that its foreign keys are not ours to judge.
	Exact bool
	// History is nil unless the records come from this file's own trail.
	History *history.History
	Say     *say.Reporter
}

// Engine changes one database.
type Engine struct {
	// Tally is what Apply did.
	Tally tally.Tally
	// Made holds the changes as they were really made, with present names and complete keys.
	// A commit record, or a schema record, closes each set of rows.
	Made scratch.Tape

	path   string
	opts   Options
	db     *conn.DB
	tables map[string]*table // by folded name; emptied by a schema change
	txn    transactionState
	n      uint64 // numbers the changes, the same in every attempt

	changed  map[string]bool // tables, by folded name
	rebuilds rebuilds
	foreign  []*foreignKey
	contents []*contentIndex
	waiting  waiting

	// Under Skip, the changes that an earlier attempt found to break a foreign key.
	excluded   bitSet
	exclusions tally.Tally
	attempts   int
}

// Open connects to the database at path. It takes no lock.
func Open(path string) (*Engine, error) {
	db, err := conn.NewDB(conn.Open(path))
	if err != nil {
		return nil, conn.Classify(err)
	}
	for option, on := range map[sqlite3.DBConfig]bool{
		sqlite3.DBCONFIG_ENABLE_TRIGGER: false, sqlite3.DBCONFIG_ENABLE_FKEY: false,
		sqlite3.DBCONFIG_DQS_DDL: true, sqlite3.DBCONFIG_DQS_DML: true, // older schemas quote strings so
	} {
		_, failed := db.Conn.Config(option, on)
		err = errors.Join(err, failed)
	}
	db.Conn.Limit(sqlite3.LIMIT_ATTACHED, 0)
	if err = errors.Join(err, db.Conn.Exec("PRAGMA synchronous=EXTRA; PRAGMA cache_size=-8000")); err != nil {
		_ = db.Close()
		return nil, conn.Classify(err)
	}
	return &Engine{db: db, path: path}, nil
}

// Lock takes the database's write lock.
func (e *Engine) Lock() error { return conn.Classify(e.db.Exec("BEGIN IMMEDIATE")) }

// Commit makes the changes durable and releases the lock. The checkpoint is left to the application, or to Close.
// It reports whether any page was written: setting a value to what it was writes none.
func (e *Engine) Commit() (wrote bool, err error) {
	e.db.Conn.WALHook(func(*sqlite3.Conn, string, int) error { // this replaces the automatic checkpoint
		wrote = true
		return nil
	})
	if _, err := os.Stat(e.path + "-journal"); err == nil {
		mode, _ := e.db.Value("PRAGMA journal_mode")
		wrote = string(mode.Bytes) != "wal"
	}
	err = e.db.Exec("COMMIT")
	return wrote, conn.Classify(err)
}

// SchemaSum identifies the schema as it stands in the transaction.
func (e *Engine) SchemaSum() (string, error) {
	sum := sha256.New()
	err := e.db.Each("SELECT sql FROM main.sqlite_schema ORDER BY type, name", nil, func(row []record.Value) error {
		_, err := sum.Write(row[0].Bytes)
		return err
	})
	return hex.EncodeToString(sum.Sum(nil)), conn.Classify(err)
}

// Unlock gives up the changes, if they are not committed, and the lock.
func (e *Engine) Unlock() {
	if !e.db.Conn.GetAutocommit() {
		_ = e.db.Exec("ROLLBACK") // closing the connection would do the same
	}
}

// Close gives up what is not committed, and frees the scratch space.
func (e *Engine) Close() {
	_ = e.db.Close() // what was committed is durable already
	e.Made.Reset()
	e.Tally.Reset()
	e.exclusions.Reset()
	e.waiting.reset()
}

// maxAttempts bounds the passes over a stream, or over a set of swaps, in search of what must be skipped.
const maxAttempts = 32

var errAgain = errors.New("another attempt is needed")

// Apply makes the changes, under Lock. Conflicts are in the Tally, and are not errors.
func (e *Engine) Apply(source Source, opts Options) error {
	e.opts = opts
	e.excluded, e.attempts = nil, 0
	e.exclusions.Reset()
	var err error
	if opts.OnConflict != tally.Skip {
		err = e.attempt(source)
	} else {
		// Skipping a change can break the foreign key of another, which must then be skipped too.
		for err = errAgain; errors.Is(err, errAgain); {
			err = e.db.Try(func() error { return e.attempt(source) })
		}
	}
	if err != nil {
		return fmt.Errorf("%s: %w", opts.Area, explain(err))
	}
	return e.Tally.Merge(&e.exclusions)
}

func (e *Engine) attempt(source Source) error {
	e.attempts++
	e.Tally.Reset()
	e.Made.Reset()
	e.n, e.tables, e.changed, e.foreign, e.contents = 0, map[string]*table{}, map[string]bool{}, nil, nil
	e.rebuilds = rebuilds{}
	if err := e.opts.History.Rewind(); err != nil {
		return err
	}
	if err := source(e.transaction); err != nil {
		return err
	}
	if err := e.checkForeignKeys(); err != nil || e.Tally.Blocked(e.opts.OnConflict) {
		return err
	}
	return e.reindexText()
}

func (e *Engine) transaction(t *Transaction) error {
	if err := e.begin(t); err != nil {
		return err
	}
	err := t.Each(func(rec *record.Record) error {
		e.n++
		if rec.Type == record.TypeRow {
			return e.row(rec)
		}
		if rec.Type == record.TypePage {
			return e.header(rec)
		}
		if err := e.flush(); err != nil {
			return err
		}
		return e.schema(rec)
	})
	for _, step := range []func() error{e.flush, e.settleTables, e.settleSequences} {
		if err == nil {
			err = step()
		}
	}
	if err != nil {
		return err
	}
	return e.Made.Add(0, &record.Record{Type: record.TypeCommit, Serial: t.Serial})
}

// problem is a conflict of the change that is being made.
type problem struct {
	text  string
	cause tally.Cause
	firm  bool // forcing does not help
}

// conflict counts and reports a change's problems, and says whether to make the change regardless.
func (e *Engine) conflict(op record.Op, subject string, problems ...problem) (force bool, err error) {
	e.Tally.Conflicts.Add(op)
	force = e.opts.OnConflict == tally.Force
	for _, p := range problems {
		if p.firm {
			force = false
			e.Tally.Firm++
		}
		c := tally.Conflict{Area: e.opts.Area, Serial: e.txn.serial, Text: subject + ": " + p.text, Cause: p.cause}
		if err := e.Tally.Report(c); err != nil {
			return false, err
		}
	}
	return force, nil
}

// expects names the source of an expectation, before the value that was expected.
func (e *Engine) expects() string {
	switch {
	case e.txn.serial == 0:
		return "the record expects"
	case e.opts.Undo:
		return fmt.Sprintf("serial %d left it at", e.txn.serial)
	}
	return fmt.Sprintf("serial %d expects", e.txn.serial)
}

// reason is SQLite's own words for an error.
func reason(err error) string {
	text := err.Error()
	if cause, ok := errors.AsType[*sqlite3.Error](err); ok {
		text = strings.Replace(text, cause.Code().Error()+": ", "", 1)
	}
	return strings.TrimPrefix(text, "sqlite3: ")
}

// rejected reports whether SQLite refused a change because of the values in it.
func rejected(err error) bool {
	return errors.Is(err, sqlite3.CONSTRAINT) || errors.Is(err, sqlite3.MISMATCH)
}

// needsExtension reports whether an error names something that only the application has.
func needsExtension(err error) bool {
	for _, sign := range []string{"no such collation", "no such module", "no such function", "unknown function", "no such tokenizer", "tokenizer constructor"} {
		if errors.Is(err, sqlite3.ERROR) && strings.Contains(err.Error(), sign) {
			return true
		}
	}
	return false
}

const extensionAdvice = "nothing changed; only the application can make this change safely: leave the table out with auditfilter, " +
	"or have the application run the output of --format sql"

func explain(err error) error {
	if needsExtension(err) {
		return fmt.Errorf("%s\n%s", reason(err), extensionAdvice)
	}
	return conn.Classify(err)
}
