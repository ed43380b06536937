package writer

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
)

// newDB makes a database whose areas are plain files that hold their own names.
func newDB(t *testing.T, names ...string) *store.DB {
	t.Helper()
	db, err := Locate(say.Discard(), t.TempDir(), "")
	must(t, err)
	var specs []control.Spec
	for _, name := range names {
		write(t, db, name, name)
		specs = append(specs, control.Spec{Name: name, Kind: record.File})
	}
	must(t, Init(db, specs))
	return db
}

func write(t *testing.T, db *store.DB, name, text string) {
	t.Helper()
	path := filepath.Join(db.Root, name)
	must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)))
}

func open(t *testing.T, db *store.DB) *Session {
	t.Helper()
	s, err := Open(db)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// openAsWriter returns a session that has the writer's role, so that others must post their requests.
func openAsWriter(t *testing.T, db *store.DB) *Session {
	t.Helper()
	s := open(t, db)
	must(t, s.tryRole())
	return s
}

// at runs do the first time that any writer reaches a failpoint.
func at(t *testing.T, name string, do func() error) {
	var once sync.Once
	before := failpoint
	failpoint = func(reached string) (err error) {
		if reached == name {
			once.Do(func() { err = do() })
		}
		return err
	}
	t.Cleanup(func() { failpoint = before })
}

func marks(t *testing.T, db *store.DB) (n int) {
	t.Helper()
	trail, err := db.Trail()
	must(t, err)
	must(t, trail.Events(func(rec *record.Record) error {
		if rec.Type == record.TypeMark {
			n++
		}
		return nil
	}))
	return n
}

func TestARequestWhoseWriterDiesIsServedOnceOrFails(t *testing.T) {
	for _, step := range []string{"taken", "served"} {
		for _, heir := range []string{"the client", "a follower"} {
			t.Run(step+", then "+heir, func(t *testing.T) {
				db := newDB(t, "a")
				at(t, step, func() error { return errors.New("killed") })
				first, client := openAsWriter(t, db), open(t, db)
				if heir == "a follower" {
					// The client's part is played by hand, so that it cannot take the role first.
					must(t, client.mail.post(&request{Verb: "mark", Name: "m", Client: client.client}))
					<-first.role.done
					openAsWriter(t, db)
					if _, err := client.mail.collect(client.client); !errors.Is(err, errLost) {
						t.Errorf("the client is told %v", err)
					}
				} else if _, err := client.Mark("m", record.Label{}); err == nil || !strings.Contains(err.Error(), "may or may not") {
					t.Errorf("got %v", err)
				}
				if got, want := marks(t, db), map[string]int{"taken": 0, "served": 1}[step]; got != want {
					t.Errorf("the trail has %d marks, and should have %d", got, want)
				}
			})
		}
	}
}

func TestARepeatableRequestOutlivesItsWriter(t *testing.T) {
	for _, step := range []string{"taken", "served"} {
		t.Run(step, func(t *testing.T) {
			db := newDB(t, "a")
			at(t, step, func() error { return errors.New("killed") })
			openAsWriter(t, db)
			write(t, db, "a", "changed")
			if c, err := open(t, db).Sync(); err != nil || c.Head.Serial != 1 {
				t.Errorf("got %+v, %v", c, err)
			}
		})
	}
}

func TestAClientWithLocksDoesNotWaitForABusyWriter(t *testing.T) {
	db := newDB(t, "a")
	busy, free := make(chan struct{}), make(chan struct{})
	first, client := openAsWriter(t, db), open(t, db)
	must(t, client.Prepare("a"))
	first.role.calls <- func(*writer) {
		close(busy)
		<-free
	}
	<-busy
	err := client.Expect(record.Label{User: "ann"}, "a")
	close(free)
	if !errors.Is(err, ErrBusy) {
		t.Fatalf("got %v", err)
	}
	write(t, db, "a", "changed")
	if c, err := client.Sync(); err != nil || c.Head.Serial != 1 {
		t.Errorf("the withdrawn request paused capture: %+v, %v", c, err)
	}
}

func TestAnAnswerThatComesTooLateIsNotTakenForTheNext(t *testing.T) {
	db := newDB(t, "a")
	client, gaveUp := open(t, db), make(chan error)
	at(t, "served", func() error {
		client.mail.clear(client.client)
		gaveUp <- client.mail.post(&request{Verb: "no such verb", Client: client.client})
		return nil
	})
	first := openAsWriter(t, db)
	must(t, client.mail.post(&request{Verb: "sync", Client: client.client}))
	must(t, <-gaveUp)
	first.role.calls <- func(w *writer) { _ = w.mail.answer(client.client, w.serve) }
	first.resign()
	if a, err := client.mail.collect(client.client); err != nil || !strings.Contains(a.Error, "no such verb") {
		t.Errorf("got %+v, %v", a, err)
	}
}

func TestADeadClientsRequestIsNotServed(t *testing.T) {
	db := newDB(t, "a")
	s := open(t, db)
	must(t, s.mail.post(&request{Verb: "mark", Name: "m", Client: "dead"}))
	must(t, s.tryRole())
	s.role.calls <- func(w *writer) { _ = w.mail.answer("dead", w.serve) }
	must(t, s.Finish(context.Background()))
	if n := marks(t, db); n != 0 {
		t.Errorf("the trail has %d marks", n)
	}
}
