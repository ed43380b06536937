package tests

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

// Each job inserts its own number. The model knows of each whether it is there, and if not, whether a replay brings it.
func TestReplayGivesExactlyWhatWasLeftOut(t *testing.T) {
	t.Parallel()
	const held, leftOut, undone = 0, 1, 2
	for seed := 0; seed < 30; seed += stride(30) {
		s, rng := newSite(t), rand.New(rand.NewPCG(uint64(seed), 17))
		s.sh(`sqlite3 app.db 'PRAGMA journal_mode=WAL; CREATE TABLE t(n INTEGER PRIMARY KEY)' && ctlfile init app.db && dumpw`)
		var fates []int
		for step := range 16 {
			user := rng.IntN(3)
			mine := fmt.Sprintf("auditcat | auditfilter --user u%d | applylog", user)
			replay := func() {
				for n := user; n < len(fates); n += 3 {
					if fates[n] == leftOut {
						fates[n] = held
					}
				}
			}
			switch n := rng.IntN(len(fates) + 1); {
			case step < 3 || n == len(fates):
				s.sh(fmt.Sprintf("auditw --user u%d -- sqlite3 app.db 'INSERT INTO t VALUES(%d)'", len(fates)%3, len(fates)))
				fates = append(fates, held)
			case rng.IntN(4) == 0:
				s.sh("rm app.db* && dumpr && " + mine)
				for n := range fates {
					fates[n] = leftOut
				}
				replay()
			case fates[n] == held && rng.IntN(2) == 0:
				s.sh(fmt.Sprintf("auditcat | auditfilter --run %d | applylog --undo", n+1))
				fates[n] = undone
			default:
				s.sh(mine)
				replay()
			}
			var want []string
			for n, fate := range fates {
				if fate == held {
					want = append(want, fmt.Sprint(n))
				}
			}
			s.want(fmt.Sprintf("sqlite3 app.db 'SELECT n FROM t' # seed %d, step %d", seed, step), strings.Join(want, "\n"))
		}
	}
}
