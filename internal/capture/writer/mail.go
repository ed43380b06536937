package writer

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/store"
)

// A process that finds the writer's role taken asks the writer through files in
// requests/. Unlike a socket, they work at any depth of path, and outlive the
// writer, so that the next one answers. They need not survive a power cut, as their askers do not.
const (
	asked    = ".ask"
	taken    = ".taken"
	answered = ".answer"
)

var errStalled = fault.Busyf("the process that writes the trail does not answer; see whether auditw is stopped or stuck, then try again")

type verb string

const (
	verbSync      verb = "sync"
	verbPin       verb = "pin"
	verbDistrust  verb = "distrust"
	verbMark      verb = "mark"
	verbNote      verb = "note"
	verbStartRun  verb = "start-run"
	verbFinishRun verb = "finish-run"
	verbExpect    verb = "expect"
	verbPause     verb = "pause"
	verbSettle    verb = "settle"
	verbStatus    verb = "status"
	verbAdd       verb = "add"
	verbRespell   verb = "respell"
	verbRemove    verb = "remove"
	verbEdit      verb = "edit"
	verbEvent     verb = "event"
)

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
	Exit      int
	Exclusive bool
	Committed map[string]string // the stamp of each area just after the client changed it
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

func mailbox(db *store.DB, client, suffix string) string { return db.Path("requests", client+suffix) }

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

func clientAlive(db *store.DB, client string) bool { return disk.Held(db.ClientLock(client)) }

// answerMail serves the requests of other processes.
func (w *writer) answerMail(self string) {
	entries, _ := os.ReadDir(w.db.Path("requests")) // askers report a directory that they cannot use
	for _, entry := range entries {
		client, ok := strings.CutSuffix(entry.Name(), asked)
		// The rename settles a race with an asker who gives up.
		if !ok || client == self || w.broken != nil || os.Rename(mailbox(w.db, client, asked), mailbox(w.db, client, taken)) != nil {
			continue
		}
		var q request
		var a answer
		if err := collect(mailbox(w.db, client, taken), &q); err != nil {
			a.fail(err)
		} else if clientAlive(w.db, client) {
			a = w.serve(&q)
		}
		// Breaking the writer frees its role, and the asker then serves itself.
		if err := post(mailbox(w.db, client, answered), &a); err != nil {
			_ = w.fail(err)
		}
	}
}

// sweepRequests removes what dead processes left.
func sweepRequests(db *store.DB) {
	entries, _ := os.ReadDir(db.Path("requests"))
	for _, entry := range entries {
		client, _, _ := strings.Cut(entry.Name(), ".")
		// A lock that was made a moment ago may not have been taken yet.
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > time.Minute && !clientAlive(db, client) {
			_ = os.Remove(filepath.Join(db.Path("requests"), entry.Name()))
		}
	}
}
