package writer

import (
	"encoding/json"
	"errors"
	"os"
	"strings"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/store"
)

// mailbox carries requests to the process that is the writer, as files in requests/.
// Unlike a socket, they work at any depth of path and outlive the writer, so that
// the next one answers. They need not survive a power cut, as their clients do not.
type mailbox struct{ db *store.DB }

const (
	asked    = ".ask"
	taken    = ".taken"
	answered = ".answer"
)

func (m mailbox) path(client, suffix string) string { return m.db.Path("requests", client+suffix) }

func (m mailbox) alive(client string) bool { return disk.Held(m.db.ClientLock(client)) }

func post[T request | answer](path string, message *T) error {
	data, err := json.Marshal(message)
	if err != nil {
		return err
	}
	_ = os.Remove(path + ".part") // left by a failure, or not there
	f, err := disk.CreateScratch(path + ".part")
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Close()); err != nil {
		return err
	}
	return os.Rename(path+".part", path)
}

func collect[T request | answer](path string, message *T) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return json.Unmarshal(data, message)
}

// serveAll answers the requests of every client but self, until an answer cannot be posted.
func (m mailbox) serveAll(self string, serve func(*request) answer, going func() bool) error {
	entries, _ := os.ReadDir(m.db.Path("requests")) // clients report a directory that they cannot use
	for _, entry := range entries {
		client, ok := strings.CutSuffix(entry.Name(), asked)
		// The rename settles a race with a client that gives up.
		if !ok || client == self || !going() || os.Rename(m.path(client, asked), m.path(client, taken)) != nil {
			continue
		}
		var q request
		var a answer
		if err := collect(m.path(client, taken), &q); err != nil {
			a.fail(err)
		} else if m.alive(client) {
			a = serve(&q)
		}
		if err := post(m.path(client, answered), &a); err != nil {
			return err
		}
	}
	return nil
}

// sweep removes what dead processes left.
func (m mailbox) sweep() {
	entries, _ := os.ReadDir(m.db.Path("requests"))
	for _, entry := range entries {
		client, _, _ := strings.Cut(entry.Name(), ".")
		// A lock that was made a moment ago may not have been taken yet.
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > time.Minute && !m.alive(client) {
			_ = os.Remove(m.path(entry.Name(), ""))
		}
	}
}

// verb names a kind of request. The table [verbs] says what each does.
type verb string

type request struct {
	Verb   verb
	Client string
	PID    int

	Areas     []string // none means all
	Name      string
	Label     record.Label
	Status    control.Status
	Specs     []control.Spec
	Edit      Edit
	Event     control.Event
	Committed map[string]string // the stamp of each area just after the client changed it
	runRequest
}

type answer struct {
	Control  *control.Control
	Warnings []string
	Error    string
	Status   fault.Status

	err error // the original, while it has not left the process
}

func (a *answer) fail(err error) {
	a.err = err
	if err != nil {
		a.Error, a.Status = err.Error(), fault.StatusOf(err)
	}
}

func (a *answer) failure() error {
	if a.err == nil && a.Error != "" {
		return fault.With(a.Status, errors.New(a.Error))
	}
	return a.err
}
