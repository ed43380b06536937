package witness

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"afterlook/formats/wal"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/inuse"
)

// A run's state is the first byte of its reports. It is overwritten in place, which works on a full disk too.
const (
	waiting = 'w' // its command has not started
	running = 'r'
	exact   = 'x' // and each commit by its processes is reported before it is written
)

// maxUnclaimed bounds the reports that are kept for commits which have not been asked about.
const maxUnclaimed = 400_000

// Reports is the file through which a run informs the witness, which may be in another process.
// It lasts as long as the run. After the state, its lines are:
//
//	p JSON   the process that made the commits which follow
//	c HEX    the salt and checksum of a commit frame
//	n ID     a run that this one's command started
type Reports struct {
	state, lines *os.File
	processes    processes
	last         *process
	read         *reportReader
}

// CreateReports makes the file for a run of this process.
func CreateReports(path string) (*Reports, error) {
	f, err := disk.CreateScratch(path)
	if err != nil {
		return nil, err
	}
	_, err = f.Write([]byte{waiting, '\n'})
	if err = errors.Join(err, f.Close()); err != nil {
		return nil, err
	}
	r, err := AppendReports(path)
	if err == nil { // the lock tells a witness in another container which of its pids is ours
		_ = unix.FcntlFlock(r.state.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
	}
	return r, err
}

// AppendReports opens a run's reports to add to them.
func AppendReports(path string) (*Reports, error) {
	state, err := os.OpenFile(path, os.O_RDWR|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	lines, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, errors.Join(err, state.Close())
	}
	return &Reports{state: state, lines: lines, processes: processes{}}, nil
}

// Close closes the file.
func (r *Reports) Close() error { return errors.Join(r.state.Close(), r.lines.Close()) }

// Start says that the command is about to start, and whether each of its commits will be reported.
func (r *Reports) Start(reported bool) error {
	state := []byte{running}
	if reported {
		state[0] = exact
	}
	_, err := r.state.WriteAt(state, 0)
	return err
}

// Exact reports whether every commit of the run has been reported so far.
func (r *Reports) Exact() bool { return stateOf(r.state) == exact }

// Missed says that a commit may have gone unreported, so that absence proves nothing from now on.
func (r *Reports) Missed() { _ = r.Start(false) }

// Commit reports that a thread is about to write the header of a commit frame.
func (r *Reports) Commit(thread int, header wal.Frame) {
	var lines []byte
	const startup = 500 * time.Microsecond // no program gets to its first commit sooner
	if p := r.processes.get(thread, time.Now().Add(-startup)); p != r.last {
		description, _ := json.Marshal(p) // it holds only strings and numbers
		lines, r.last = fmt.Appendf(nil, "p %s\n", description), p
	}
	key := keyOf(header.Salt(), header.Checksum())
	if _, err := r.lines.Write(fmt.Appendf(lines, "c %x\n", key)); err != nil {
		r.Missed()
		r.last = nil
	}
}

// Enclosing opens the reports of the run whose command started this process. It returns nil for those of any other.
func Enclosing(path string) *Reports {
	r, err := AppendReports(path)
	if err != nil {
		return nil
	}
	if pid, _ := lockHolder(r.state, inuse.All); pid > 0 && (inuse.Process{PID: os.Getpid()}).Under(pid) {
		return r
	}
	_ = r.Close()
	return nil
}

// Nest says that the run's command has started a run of its own.
func (r *Reports) Nest(run uint64) error {
	_, err := fmt.Fprintf(r.lines, "n %d\n", run)
	return err
}

// Nested returns the runs that the run's command has started.
func (r *Reports) Nested() []uint64 {
	if r.read == nil {
		r.read = readReports(io.NewSectionReader(r.state, 0, math.MaxInt64))
	}
	for r.read.next() {
		clear(r.read.commits)
	}
	return r.read.nested
}

type commitKey [16]byte

func keyOf(salt wal.Salt, sum wal.Checksum) (key commitKey) {
	copy(key[:], salt[:])
	for i := range 4 {
		key[8+i], key[12+i] = byte(sum[0]>>(8*i)), byte(sum[1]>>(8*i))
	}
	return key
}

func stateOf(f *os.File) byte {
	state := []byte{running}
	_, _ = f.ReadAt(state, 0) // without the file, nothing more is known about a run
	return state[0]
}

// reportReader reads a run's reports as far as it has to.
type reportReader struct {
	file    *os.File // nil if it cannot be opened
	lines   *bufio.Reader
	partial []byte
	maker   *process
	commits map[commitKey]*process
	nested  []uint64
	lost    bool // some reports were dropped, or could not be read
}

func openReports(path string) *reportReader {
	f, _ := os.Open(path)
	r := readReports(f)
	r.file = f
	return r
}

func readReports(from io.Reader) *reportReader {
	return &reportReader{lines: bufio.NewReaderSize(from, 64<<10), commits: map[commitKey]*process{}}
}

func (r *reportReader) close() { _ = r.file.Close() }

func (r *reportReader) state() byte { return stateOf(r.file) }

// owner returns the pid, as we see it, of the process that made the file and calls itself by the given one.
func (r *reportReader) owner(itsOwn int) int {
	if r.file != nil {
		if pid, held := lockHolder(r.file, inuse.All); held {
			return max(pid, 0)
		}
	}
	return itsOwn
}

// find returns the process that reported a commit. Otherwise, complete says that none of the run's processes made it.
func (r *reportReader) find(commit Position) (maker *process, complete bool) {
	key := keyOf(commit.Salt, commit.Checksum)
	for r.commits[key] == nil && r.next() {
	}
	maker = r.commits[key]
	delete(r.commits, key)
	return maker, maker == nil && !r.lost && r.state() == exact
}

// next takes in a line, if a whole one is there.
func (r *reportReader) next() bool {
	line, err := r.lines.ReadSlice('\n')
	r.partial = append(r.partial, line...)
	if err != nil {
		if !errors.Is(err, io.EOF) {
			r.lost, r.partial = true, nil
		}
		return false
	}
	kind, rest, _ := bytes.Cut(bytes.TrimSuffix(r.partial, []byte("\n")), []byte(" "))
	r.lost = !r.parse(string(kind), rest) || r.lost
	r.partial = r.partial[:0]
	return true
}

func (r *reportReader) parse(kind string, rest []byte) bool {
	switch kind {
	case "p":
		r.maker = &process{checked: time.Now()}
		if json.Unmarshal(rest, r.maker) != nil {
			r.maker = nil
		}
		return r.maker != nil
	case "c":
		key, err := hex.DecodeString(string(rest))
		if err != nil || len(key) != len(commitKey{}) || r.maker == nil {
			return false
		}
		full := len(r.commits) >= maxUnclaimed // with commits to databases that are no areas
		if full {
			clear(r.commits)
		}
		r.commits[commitKey(key)] = r.maker
		return !full
	case "n":
		run, err := strconv.ParseUint(string(rest), 10, 64)
		r.nested = append(r.nested, run)
		return err == nil
	}
	return len(kind) == 1 && len(rest) == 0 // the state
}
