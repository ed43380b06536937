package writer

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"afterlook/internal/base/disk"
	"afterlook/internal/store"
)

// mailbox carries requests to the process that is the writer, as files in requests/.
// Unlike a socket, they work at any depth of path and outlive the writer. They need
// not survive a power cut, as their clients do not.
//
// A request is one file, named for its client, whose suffix is its state:
//
//  1. The client, which holds CLIENT.lock for as long as it lives, writes the request and renames it to .ask.
//  2. The writer renames it to .taken, and serves it if the client is alive. It touches the file meanwhile.
//  3. The writer makes the result durable, writes the answer over the request, and renames it to .answer.
//  4. The client reads the answer and removes it.
//
// If the writer dies between 2 and 3, the next one renames the file to .lost before it serves
// anything. The client then asks again if a repeat is harmless, and otherwise fails.
// A client whose writer shows no sign of life gives up by removing the file.
//
// Invariants:
//
//   - Each step is a rename or a removal, so of two parties who race for a request, one wins and the other knows.
//   - Only the holder of the writer's lock takes a request, and it takes one at a time.
//   - A request that is removed as .ask was not served. One that is .answer was served once.
type mailbox struct{ db *store.DB }

const (
	unfinished = ".part"
	asked      = ".ask"
	taken      = ".taken"
	answered   = ".answer"
	lost       = ".lost"

	// touchEvery is how often the writer shows a client that it is still at work on its request.
	touchEvery = 250 * time.Millisecond
)

// failpoint lets a test fail or hold up the writer at a named step: "taken" or "served".
var failpoint = func(string) error { return nil }

var (
	errNoAnswer = errors.New("there is no answer yet")
	errLost     = errors.New("the writer ended while it had the request")
)

func (m mailbox) path(client, state string) string { return m.db.Path("requests", client+state) }

func (m mailbox) move(client, from, to string) error {
	return os.Rename(m.path(client, from), m.path(client, to))
}

func (m mailbox) remove(client, state string) bool { return os.Remove(m.path(client, state)) == nil }

func (m mailbox) alive(client string) bool { return disk.Held(m.db.ClientLock(client)) }

// clients lists those whose request is in a state.
func (m mailbox) clients(state string) (clients []string) {
	entries, _ := os.ReadDir(m.db.Path("requests")) // clients report a directory that they cannot use
	for _, entry := range entries {
		if client, ok := strings.CutSuffix(entry.Name(), state); ok {
			clients = append(clients, client)
		}
	}
	return clients
}

// post is step 1.
func (m mailbox) post(q *request) error {
	f, err := disk.CreateScratch(m.path(q.Client, unfinished))
	if err == nil {
		err = errors.Join(json.NewEncoder(f).Encode(q), f.Close())
	}
	if err == nil {
		err = m.move(q.Client, unfinished, asked)
	}
	if err != nil {
		return fmt.Errorf("asking the running auditw: %w", err)
	}
	return nil
}

// collect is step 4. It returns errNoAnswer or errLost if there is no answer.
func (m mailbox) collect(client string) (a answer, err error) {
	data, err := os.ReadFile(m.path(client, answered))
	switch {
	case err == nil:
		err = json.Unmarshal(data, &a)
	case !errors.Is(err, fs.ErrNotExist):
	case m.remove(client, lost):
		err = errLost
	default:
		err = errNoAnswer
	}
	return a, err
}

// touched returns when the writer last showed that it is at work on a client's request, if it has taken it.
func (m mailbox) touched(client string) (at time.Time, isTaken bool) {
	info, err := os.Stat(m.path(client, taken))
	if err != nil {
		return at, false
	}
	return info.ModTime(), true
}

// clear removes a client's request, whatever its state. It goes in the order of the steps, so that none slips past.
func (m mailbox) clear(client string) {
	for _, state := range []string{unfinished, asked, taken, answered, lost} {
		m.remove(client, state)
	}
}

// answer is steps 2 and 3. After an error the request stays taken, and the writer must give up its role.
func (m mailbox) answer(client string, serve func(*request) answer) error {
	if m.move(client, asked, taken) != nil || !m.alive(client) {
		return nil //nolint:nilerr // the client has given up, or died
	}
	f, err := os.OpenFile(m.path(client, taken), os.O_RDWR, 0)
	if err != nil {
		return nil //nolint:nilerr // the client has given up, or will when nothing touches the file
	}
	defer f.Close()
	if err := failpoint("taken"); err != nil {
		return err
	}
	var q request
	var a answer
	if err := json.NewDecoder(f).Decode(&q); err != nil {
		a.fail(err)
	} else {
		stop := m.keepTouching(client)
		a = serve(&q)
		stop()
	}
	data, err := json.Marshal(&a)
	if err == nil {
		_, err = f.WriteAt(data, 0)
	}
	if err = errors.Join(err, f.Truncate(int64(len(data))), failpoint("served")); err != nil {
		return err
	}
	_ = m.move(client, taken, answered) // or the client has given up
	return nil
}

func (m mailbox) keepTouching(client string) (stop func()) {
	done := make(chan struct{})
	go func() {
		for {
			select {
			case <-done:
				return
			case now := <-time.After(touchEvery):
				_ = os.Chtimes(m.path(client, taken), now, now) // or the client has given up
			}
		}
	}()
	return func() { close(done) }
}

// takeOver, for a new writer, marks what the last one left unanswered, and removes what dead clients left.
func (m mailbox) takeOver() {
	for _, client := range m.clients(taken) {
		_ = m.move(client, taken, lost) // or the client has given up
	}
	entries, _ := os.ReadDir(m.db.Path("requests"))
	for _, entry := range entries {
		client, _, _ := strings.Cut(entry.Name(), ".")
		// A lock that was made a moment ago may not have been taken yet.
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > time.Minute && !m.alive(client) {
			m.remove(entry.Name(), "")
		}
	}
}
