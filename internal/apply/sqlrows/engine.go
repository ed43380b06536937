// Package sqlrows makes row and schema changes in a SQLite database, inside
// one transaction, checking each against what its record expects.
//
// Triggers and foreign-key actions are off, because a captured stream holds
// their effects already. Foreign keys are checked at the end.
package sqlrows

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"time"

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
	// KeepLater and Fill are the values of those flags.
	KeepLater, Fill []string
	// Script makes this a trial run for WriteScript, which must not be committed.
	Script bool
	// History is nil unless the records come from this file's own trail.
	History *history.History
	Say     *say.Reporter
}

// Joined tags a record of Made that cannot be committed apart from the one before it.
const Joined = 1

// Engine changes one database.
type Engine struct {
	// Tally is what Apply did.
	Tally tally.Tally
	// Made holds the changes as they were really made, with present names and complete keys.
	// A commit record, or a schema record, closes each set of rows. Each has the tag 0, or Joined.
	Made scratch.Tape

	path string
	db   *database
}

// Open connects to the database at path. It takes no lock.
func Open(path string) (*Engine, error) {
	db, err := conn.NewDB(conn.Open(path))
	if err != nil {
		return nil, conn.Classify(err)
	}
	e, err := New(db)
	if err == nil {
		e.path = path
	}
	return e, err
}

// New takes over a connection that has the FTS5 and R*Tree modules.
func New(db *conn.DB) (*Engine, error) {
	var err error
	for option, on := range map[sqlite3.DBConfig]bool{
		sqlite3.DBCONFIG_ENABLE_TRIGGER: false, sqlite3.DBCONFIG_ENABLE_FKEY: false,
		sqlite3.DBCONFIG_DQS_DDL: true, sqlite3.DBCONFIG_DQS_DML: true, // older schemas quote strings so
	} {
		_, failed := db.Conn.Config(option, on)
		err = errors.Join(err, failed)
	}
	db.Conn.Limit(sqlite3.LIMIT_ATTACHED, 0)
	d := &database{DB: db}
	if err = errors.Join(err, d.watchCollations(), db.Conn.Exec("PRAGMA synchronous=EXTRA; PRAGMA cache_size=-8000")); err != nil {
		_ = db.Close()
		return nil, conn.Classify(err)
	}
	return &Engine{db: d}, nil
}

// SetPatience sets how long the engine waits for another connection's lock.
func (e *Engine) SetPatience(patience time.Duration) error { return e.db.Conn.BusyTimeout(patience) }

// Lock takes the database's write lock.
func (e *Engine) Lock() error { return conn.Classify(e.db.Exec("BEGIN IMMEDIATE")) }

// Flush writes out the changed pages, so that Commit does not have to wait for readers.
func (e *Engine) Flush() error { return conn.Classify(e.db.Conn.CacheFlush()) }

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
	e.db.script.reset()
}

// maxAttempts bounds the passes over a stream, or over a set of swaps, in search of what must be skipped.
const maxAttempts = 32

var errAgain = errors.New("another attempt is needed")

// Apply makes the changes, under Lock. Conflicts are in the Tally, and are not errors.
func (e *Engine) Apply(source Source, opts Options) error {
	e.db.guessed, e.db.scanned = nil, 0
	err := e.apply(source, opts)
	if err = cmp.Or(e.db.guessed, err); err != nil {
		return fmt.Errorf("%s: %w", opts.Area, explain(err, opts.Script))
	}
	return nil
}

func (e *Engine) apply(source Source, opts Options) error {
	if opts.Script {
		if err := e.db.startScript(); err != nil {
			return err
		}
	}
	if opts.Undo && !opts.Exact {
		folded, done, err := foldRebuilds(e.db, source, opts.History)
		defer done()
		if err != nil {
			return err
		}
		source = folded
	}
	var excluded exclusions
	defer excluded.tally.Reset()
	if opts.OnConflict == tally.Stop || opts.OnConflict == tally.Force && !opts.Undo {
		return e.attempt(source, opts, &excluded)
	}
	// Leaving out a change can break the foreign key of another, or leave half of a change of key, which must then be left out too.
	err := errAgain
	for errors.Is(err, errAgain) {
		err = e.db.Try(func() error { return e.attempt(source, opts, &excluded) })
	}
	return cmp.Or(err, e.Tally.Merge(&excluded.tally))
}

// attempt makes one pass over the stream.
func (e *Engine) attempt(source Source, opts Options, excluded *exclusions) error {
	e.Tally.Reset()
	e.Made.Reset()
	p := &pass{opts: opts, db: e.db, tally: &e.Tally, made: &e.Made, changed: map[string]bool{}}
	check := &checker{p}
	write := &writer{pass: p, tables: map[string]*table{}, foreign: &foreignKeys{pass: p, excluded: excluded}, moved: &movedRows{pass: p, check: check},
		search: &searchIndexes{pass: p, indexes: map[string]*searchIndex{}, prepared: map[*table][]*feed{}}}
	rows := &rowEditor{pass: p, check: check, write: write, bulk: bulk{pass: p, write: write}, sequences: map[string]int64{}, rekeyed: &excluded.rekeyed}
	schema := &schemaEditor{pass: p, write: write, rebuilds: rebuilds{}}
	defer rows.waiting.reset()
	rows.rekeyed.start()
	return inTurn(opts.History.Rewind, func() error {
		return source(func(t *Transaction) error { return transaction(t, rows, schema, excluded.changes) })
	}, rows.rekeyed.check, write.checkStorage, write.foreign.check, write.search.finish, write.foreign.guardScript, p.warnOfIdleFills)
}

func transaction(t *Transaction, rows *rowEditor, schema *schemaEditor, excluded bitSet) error {
	p, search := rows.pass, rows.write.search
	p.serial, p.joining, p.tag = t.Serial, len(t.Alters) > 0, 0
	change := func(rec *record.Record) error {
		p.n++
		switch {
		case p.db.guessed != nil:
			return p.db.guessed
		case rec.Type == record.TypePage:
			return p.header(rec)
		case rec.Type == record.TypeGap:
			search.gaps = append(search.gaps, record.Record{Serial: rec.Serial, Table: rec.Table, Reason: rec.Reason})
			return nil
		case excluded.has(p.n):
			return nil
		case rec.Type == record.TypeRow:
			return rows.row(rec)
		}
		return inTurn(rows.flush, func() error { return schema.change(rec) })
	}
	return inTurn(func() error { return schema.begin(t) }, func() error { return t.Each(change) },
		rows.flush, rows.fillColumns, schema.settleTables, rows.settleSequences, search.settleGaps,
		func() error { return p.made.Add(Joined, &record.Record{Type: record.TypeCommit, Serial: t.Serial}) })
}

// inTurn takes steps until one fails.
func inTurn(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}
