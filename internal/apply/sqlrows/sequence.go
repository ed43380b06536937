package sqlrows

import (
	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

// SequenceTable holds the AUTOINCREMENT counters, whose changes are made but not counted.
const SequenceTable = "sqlite_sequence"

// noteSequence takes a change to an AUTOINCREMENT counter. A counter is only ever raised: other
// work moves it too, and its purpose is that no key which was once handed out is handed out again.
func (e *Engine) noteSequence(rec *record.Record) {
	name, _ := rec.After.Get("name")
	if seq, found := rec.After.Get("seq"); found && seq.Class == record.Integer {
		if e.txn.sequences == nil {
			e.txn.sequences = map[string]int64{}
		}
		e.txn.sequences[string(name.Bytes)] = max(e.txn.sequences[string(name.Bytes)], seq.Int)
	}
}

// settleSequences waits for the end of a transaction, when the tables that it creates are there.
func (e *Engine) settleSequences() error {
	for name, seq := range e.txn.sequences {
		if err := e.raiseSequence(e.opts.History.Follow(e.txn.serial, name).Table, seq); err != nil {
			return err
		}
	}
	return nil
}

func (e *Engine) raiseSequence(table string, seq int64) error {
	t, err := e.object("table", table)
	if err != nil || !sqltext.Mentions(t.sql, "autoincrement") {
		return err
	}
	if counters, err := e.object("table", SequenceTable); err != nil || counters.kind == "" {
		return err
	}
	name, value := record.TextValue(t.name), record.IntValue(seq)
	if err := e.db.Exec("UPDATE main.sqlite_sequence SET seq=?2 WHERE name=?1 AND seq<?2", name, value); err != nil {
		return err
	}
	return e.db.Exec("INSERT INTO main.sqlite_sequence SELECT ?1, ?2 WHERE NOT EXISTS(SELECT 1 FROM main.sqlite_sequence WHERE name=?1)", name, value)
}
