// Package crowd has several sqlite3 shells compete for app.db, and checks the trail's labels against the pids that they stored.
package crowd

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"afterlook/formats/record"
)

// Schema makes the database.
const Schema = "PRAGMA journal_mode=WAL; CREATE TABLE made(id INTEGER PRIMARY KEY, pid, run); CREATE TABLE bulk(v)"

// Writer is one competitor.
type Writer struct {
	Commits     int
	Rate        float64 // a second, at random intervals; 0 for flat out
	Synchronous string
	// Rough mixes in transactions that spill into the WAL, half of which are rolled back.
	Rough bool
	// Reconnect is how many commits each of its processes makes; 0 for one process.
	Reconnect int
	// Run is the user of the run that each process is in, if any, and Flags are that run's.
	Run   string
	Flags []string
}

// Site is where they write.
type Site struct {
	Dir string
	// As goes before each command, to run it as another user.
	As []string
}

// Command prepares a command there.
func (s Site) Command(ctx context.Context, args ...string) *exec.Cmd {
	args = slices.Concat(s.As, args)
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir = s.Dir
	return cmd
}

// Compete runs the writers at once, until all have finished.
func (s Site) Compete(ctx context.Context, writers ...Writer) error {
	all, ctx := errgroup.WithContext(ctx)
	for i, w := range writers {
		all.Go(func() error {
			random := rand.New(rand.NewPCG(1, uint64(i)))
			for left := w.Commits; left > 0; {
				n := left
				if w.Reconnect > 0 {
					n = min(left, w.Reconnect)
				}
				if err := s.connect(ctx, w, n, random); err != nil {
					return err
				}
				left -= n
			}
			return nil
		})
	}
	return all.Wait()
}

func (s Site) connect(ctx context.Context, w Writer, commits int, random *rand.Rand) error {
	args := []string{"sh", "-c", `echo $$; exec sqlite3 -bail -cmd '.timeout 600000' app.db >/dev/null`}
	if w.Run != "" {
		args = slices.Concat([]string{"auditw", "-q", "--user", w.Run}, w.Flags, []string{"--"}, args)
	}
	cmd := s.Command(ctx, args...)
	var said strings.Builder
	cmd.Stderr = &said
	in, _ := cmd.StdinPipe() // Start reports a failure
	out, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		return err
	}
	var pid int
	_, err := fmt.Fscanln(out, &pid)
	if err == nil {
		err = w.write(in, pid, commits, random)
	}
	if err = errors.Join(err, in.Close(), cmd.Wait()); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, &said)
	}
	return nil
}

func (w Writer) write(to io.Writer, pid, commits int, random *rand.Rand) error {
	const spill = "BEGIN IMMEDIATE; DELETE FROM bulk; INSERT INTO bulk SELECT randomblob(3000) FROM generate_series(1, 40); "
	out := bufio.NewWriter(to)
	fmt.Fprintf(out, "PRAGMA synchronous=%s;\n", w.Synchronous)
	if w.Rough {
		fmt.Fprintln(out, "PRAGMA cache_size=10;")
	}
	insert := fmt.Sprintf("INSERT INTO made(pid, run) VALUES(%d, '%s');", pid, w.Run)
	for due := time.Now(); commits > 0; {
		switch luck := random.IntN(100); {
		case w.Rough && luck == 0:
			fmt.Fprintln(out, spill+insert+" ROLLBACK;")
		case w.Rough && luck == 1:
			fmt.Fprintln(out, spill+insert+" COMMIT;")
			commits--
		default:
			fmt.Fprintln(out, insert)
			commits--
		}
		if w.Rate > 0 && commits > 0 {
			if err := out.Flush(); err != nil {
				return err
			}
			due = due.Add(time.Duration(random.ExpFloat64() / w.Rate * float64(time.Second)))
			time.Sleep(time.Until(due))
		}
	}
	return out.Flush()
}

// Score counts the writers' commits by how the trail labels them.
type Score struct {
	Commits, Named, Shared int
	// Wrong describes those with another's process, or that are in a run or out of it when they should not be.
	Wrong []string
}

// Share is the percentage of commits whose process is named.
func (s Score) Share() float64 { return 100 * float64(s.Named) / float64(s.Commits) }

// Check scores the trail's transactions after a serial.
func (s Site) Check(ctx context.Context, since uint64) (score Score, err error) {
	cmd := s.Command(ctx, "auditcat", "--since", fmt.Sprint(since))
	out, _ := cmd.StdoutPipe() // Start reports a failure
	if err := cmd.Start(); err != nil {
		return score, err
	}
	var begin, rec record.Record
	records, err := record.NewReader(out)
	for err == nil {
		var raw record.Raw
		switch raw, err = records.Next(); {
		case err != nil:
		case raw.Type() == record.TypeBegin:
			err = raw.Decode(&begin)
		case raw.Type() == record.TypeRow:
			if err = raw.Decode(&rec); err == nil && rec.Table == "made" {
				score.add(&begin, rec.After)
			}
		}
	}
	if !errors.Is(err, io.EOF) {
		return score, errors.Join(err, out.Close(), cmd.Wait())
	}
	return score, cmd.Wait()
}

func (s *Score) add(begin *record.Record, row record.Row) {
	pid, _ := row.Get("pid")
	run, _ := row.Get("run")
	s.Commits++
	if begin.Process != nil {
		s.Named++
	}
	if begin.Attribution == record.Shared {
		s.Shared++
	}
	if begin.Process != nil && int64(begin.Process.PID) != pid.Int || begin.Attribution != record.Shared && begin.User != string(run.Bytes) {
		s.Wrong = append(s.Wrong, fmt.Sprintf("serial %d, by pid %d in run %q, is labelled %q (%s) %v",
			begin.Serial, pid.Int, run.Bytes, begin.User, begin.Attribution, begin.Process))
	}
}
