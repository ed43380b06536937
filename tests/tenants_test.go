package tests

import (
	"syscall"
	"testing"
)

// Forty areas are enough for a follower to go by events, and not look at each in every poll.
func TestFollowerOfManyTenantsSeesThemComeGoAndCommit(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh(`mkdir t && sqlite3 app.db 'PRAGMA journal_mode=WAL; CREATE TABLE t(x)' && for n in $(seq 40); do cp app.db t/$n.db; done &&
		ctlfile init --watch 't/*.db' && ctlfile set max-lag=1s && dumpw`)
	f := s.follow()
	s.sh(`sqlite3 -cmd '.timeout 60000' t/7.db 'INSERT INTO t VALUES(1); INSERT INTO t VALUES(2)' && cp app.db t/new.db && rm t/8.db`)
	s.until(`ctlfile status --json | jq -e '.serial == 3 and ([.areas[].name] | index("t/new.db") and (index("t/8.db") | not))'`)
	s.want(`auditcat --format json | jq -c 'select(.type == "begin" and .area == "t/7.db") | .merged // false'`, "false\nfalse")
	s.until("ctlfile status --check")

	f.signal(syscall.SIGSTOP)
	s.sh(`sqlite3 -cmd '.timeout 60000' t/9.db 'INSERT INTO t VALUES(1)'`)
	s.until(`! ctlfile status --check 2> said && grep 'changes to t/9.db have waited' said`)
	f.signal(syscall.SIGCONT)
	s.until("ctlfile status --check")
	f.stop()
}
