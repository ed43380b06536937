package tests

import "testing"

// copiedSite has old.db, which SQLite's .backup made between ann's work and bob's.
func copiedSite(t *testing.T, mode string) site {
	s := newSite(t)
	s.sh(`sqlite3 app.db "PRAGMA journal_mode=` + mode + `;` + people + `" && ctlfile init app.db &&
		auditw --user ann -- sqlite3 app.db 'CREATE TABLE more(a)' && sqlite3 app.db '.backup old.db' &&
		auditw --user bob -- sqlite3 app.db "UPDATE u SET name='x'" && auditw --user carol -- sqlite3 app.db 'CREATE INDEX i ON u(name)'`)
	return s
}

func TestCopyThatSQLiteMadeRollsForward(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"wal", "delete"} {
		s := copiedSite(t, mode)
		s.sh("mkdir snap && cp old.db snap/app.db && cp app.db newest.db")
		s.fails("dumpr --adopt --to snap", 0, "adopted app.db at serial 1")
		s.sh("auditcat --for snap | applylog --to snap && cmp snap/app.db newest.db && cp old.db app.db")
		s.fails("auditcat | applylog", 3, "as it stood at serial 1", "dumpr --adopt")
		s.sh("dumpr --adopt && auditcat | applylog && cmp app.db newest.db")
	}
}

func TestOldCopyThatWasEditedAndLoggedIsNotSaidToHoldLaterWork(t *testing.T) {
	t.Parallel()
	s := copiedSite(t, "wal")
	s.sh("cp old.db app.db && sqlite3 app.db 'INSERT INTO more VALUES(1)' && auditw")
	s.fails("auditcat | auditfilter --user bob | applylog -q", 0, "no longer holds serial 2: serial 4, by an unknown user")
}
