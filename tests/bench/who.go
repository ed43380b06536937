package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"afterlook/tests/crowd"
)

// who measures how many commits are named, and what that costs the application. As root, it measures another user too.
func (b *bench) who() {
	users := map[string][]string{"no privilege": nil}
	if os.Geteuid() == 0 {
		users = map[string][]string{"root": nil, "no privilege": {"setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"}}
		check(os.Chmod(b.dir, 0o755))
	}
	for _, user := range []string{"root", "no privilege"} {
		if as, ok := users[user]; ok {
			b.namedShares(user, as)
			b.commitRates(user, as)
		}
	}
}

func (b *bench) namedShares(user string, as []string) {
	for _, synchronous := range []string{"FULL", "NORMAL"} {
		for _, writers := range []int{4, 1} {
			w := crowd.Writer{Commits: max(b.txns/100, 10), Rate: 100, Synchronous: synchronous, Rough: true}
			score, _ := b.compete(as, true, slices.Repeat([]crowd.Writer{w}, writers)...)
			what := fmt.Sprintf("named: %s, %d at 100/s, %s", user, writers, synchronous)
			if user == "root" || synchronous == "FULL" {
				b.atLeast(what, score.Share(), 95, "%")
			} else {
				note(what, "%.2f %%", score.Share())
			}
			b.atMost("  labelled wrongly", float64(len(score.Wrong)), 0, "commits")
		}
	}
}

func (b *bench) commitRates(user string, as []string) {
	for synchronous, commits := range map[string]int{"NORMAL": b.txns / 2, "FULL": b.txns / 20} {
		w := crowd.Writer{Commits: commits, Synchronous: synchronous}
		exact := w
		exact.Run, exact.Flags = "job", []string{"--exact"}
		kept := func(w crowd.Writer) float64 {
			return b.median(func() float64 {
				_, alone := b.compete(as, false, crowd.Writer{Commits: commits, Synchronous: synchronous})
				_, followed := b.compete(as, true, w)
				return 100 * alone / followed
			})
		}
		b.atLeast(fmt.Sprintf("commit rate kept: %s, %s", user, synchronous), kept(w), 90, "%")
		note("  by an exact run, until it is logged", "%.2f %%", kept(exact))
	}
}

// compete returns the score of some writers on a new database, and the seconds that they took.
func (b *bench) compete(as []string, followed bool, writers ...crowd.Writer) (score crowd.Score, seconds float64) {
	s := crowd.Site{Dir: filepath.Join(b.dir, "who"), As: as}
	check(os.Mkdir(s.Dir, 0o700))
	check(os.Chmod(s.Dir, 0o777))
	defer func() { check(os.RemoveAll(s.Dir)) }()
	check(s.Command(b.ctx, "sqlite3", "app.db", crowd.Schema).Run())
	var follower *exec.Cmd
	if followed {
		check(s.Command(b.ctx, "ctlfile", "init", "app.db").Run())
		follower = s.Command(b.ctx, "auditw", "-q", "--follow")
		check(follower.Start())
		defer func() { _ = follower.Process.Kill() }()
		check(s.Command(b.ctx, "sh", "-c", `until ctlfile status --json | grep -q '"following": *true'; do sleep 0.05; done`).Run())
	}
	began := time.Now()
	check(s.Compete(b.ctx, writers...))
	seconds = time.Since(began).Seconds()
	if followed {
		check(follower.Process.Signal(syscall.SIGTERM))
		check(follower.Wait())
		var err error
		score, err = s.Check(b.ctx, 0)
		check(err)
	}
	return score, seconds
}
