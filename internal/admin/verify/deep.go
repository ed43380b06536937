package verify

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"sync"
	"syscall"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/materialize"
)

func (c *checker) areas() error {
	for i := range c.Control.Areas {
		a := &c.Control.Areas[i]
		if err := c.area(a); err != nil {
			return fmt.Errorf("%s: %w", a.Name, err)
		}
	}
	return nil
}

// area rehearses a rebuild, and checks the shadow and the live file. An archive has neither, so there it checks the rebuilt file.
func (c *checker) area(a *control.Area) error {
	scratch, err := os.MkdirTemp("", "afterlook-verify-")
	if err != nil {
		return fmt.Errorf("no scratch space: %w; set TMPDIR", err)
	}
	defer removeInTheEnd(scratch)()
	file, err := os.Create(filepath.Join(scratch, "rebuilt"))
	if err != nil {
		return err
	}
	defer file.Close()
	logged, err := c.rehearse(a, file)
	switch {
	case err != nil:
		return err
	case c.db != nil:
		return errors.Join(c.shadow(a), c.live(a, logged, scratch))
	case logged != nil && a.Kind == record.SQLite:
		return c.database(a.Name, file.Name(), nil, "it was like that when it was logged; restore an earlier serial with dumpr --until")
	}
	return nil
}

// removeInTheEnd returns a function that removes a directory, and does so itself if a
// signal ends the process first: it holds whole copies of the user's data.
func removeInTheEnd(dir string) (remove func()) {
	signals := make(chan os.Signal, 1)
	for _, s := range []os.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		if !signal.Ignored(s) { // as under nohup
			signal.Notify(signals, s)
		}
	}
	var removing sync.Mutex
	go func() {
		if s, ok := <-signals; ok {
			removing.Lock() // for good: a verdict on files that vanished would be false
			_ = os.RemoveAll(dir)
			signal.Reset(s)
			_ = syscall.Kill(os.Getpid(), s.(syscall.Signal))
		}
	}()
	return func() {
		removing.Lock()
		_ = os.RemoveAll(dir)
		signal.Stop(signals)
		close(signals)
		removing.Unlock()
	}
}

// rehearse rebuilds an area at the head, and returns its bytes, or nil if that cannot be done.
func (c *checker) rehearse(a *control.Area, file *os.File) (*io.SectionReader, error) {
	_, err := materialize.Area(c.say, c.src, a.Name, c.Control.Head.Serial, file)
	var state record.State
	if err == nil { // what was written, not what was meant to be
		state, err = stateOf(file)
	}
	switch {
	case errors.Is(err, materialize.ErrNoDump): // said already
		c.report("not rebuilt", "%s", a.Name)
	case catalogue.IsDamage(err):
		c.problem("%s cannot be rebuilt: %v", a.Name, err)
	case err != nil:
		return nil, err
	case state != a.State:
		c.problem("%s, rebuilt, has checksum %s, not the logged %s; run dumpw for a new starting point", a.Name, state.Sum, a.Sum)
	default:
		c.report("rebuilt", "%s at serial %d: %s, checksum %s", a.Name, c.Control.Head.Serial, say.Bytes(a.Size), a.Sum)
		return io.NewSectionReader(file, 0, a.Size), nil
	}
	return nil, nil
}

func stateOf(file *os.File) (record.State, error) {
	whole, err := section(file)
	if err != nil {
		return record.State{}, err
	}
	return record.StateOf(whole)
}

// readStill returns a file's state, and the file's description if nothing wrote to it meanwhile.
func readStill(path string) (record.State, fs.FileInfo, error) {
	file, err := os.Open(path)
	if err != nil {
		return record.State{}, nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return record.State{}, nil, err
	}
	before := disk.SettledStamp(info)
	state, err := stateOf(file)
	if disk.StampAt(path) != before {
		info = nil
	}
	return state, info, err
}

func (c *checker) shadow(a *control.Area) error {
	path := c.db.ShadowPath(a.Name)
	state, _, err := readStill(path)
	switch {
	case errors.Is(err, fs.ErrNotExist) && a.Shadow.Stamp == "": // it is made when it is first needed
	case errors.Is(err, fs.ErrNotExist):
		c.problem("the shadow %s is missing; run dumpw, which rebuilds it", path)
	case err != nil && !catalogue.IsDamage(err):
		return err
	case err == nil && state == a.State:
		c.report("shadow", "%s matches the trail", a.Name)
	case a.Shadow.Serial < a.Serial || c.trailHasGrown():
		c.report("shadow", "%s is on the move, and was not checked", a.Name)
	default:
		c.problem("the shadow %s does not match its checksum; remove it and run dumpw, which rebuilds it", path)
	}
	return nil
}

// trailHasGrown reports whether a writer has gone past the control file that was read. The trail always moves before a shadow does.
func (c *checker) trailHasGrown() bool {
	t, err := c.db.Trail()
	if err != nil || len(t.Segments) == 0 {
		return false
	}
	last := t.Segments[len(t.Segments)-1]
	return last.First > c.Control.Head.Block || last.Size > c.Control.Tail
}

func (c *checker) live(a *control.Area, logged *io.SectionReader, scratch string) error {
	if a.Status != control.Up {
		c.report("live", "%s is %s, and was not checked", a.Name, a.Status)
		return nil
	}
	path, _, err := c.db.StatArea(a.Name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		c.problem("%s is missing; to rebuild it, run: dumpr && auditcat | applylog", a.Name)
		return nil
	case err == nil && a.Kind == record.SQLite:
		err = c.liveDatabase(a, path, logged, scratch)
	case err == nil:
		err = c.liveFile(a, path)
	}
	if catalogue.IsDamage(err) {
		c.problem("%s: %v; %s", a.Name, err, repairAdvice(a))
		return nil
	}
	return err
}

func repairAdvice(a *control.Area) string {
	return "stop the application and run dumpr --repair --area " + say.Word(a.Name)
}

func (c *checker) liveFile(a *control.Area, path string) error {
	state, still, err := readStill(path)
	switch {
	case err != nil:
		return err
	case state == a.State:
		c.report("live", "%s matches the trail", a.Name)
	case still != nil && disk.Stamp(still) == a.Stamp:
		c.problem("%s differs from serial %d, though nothing has written to it since; %s", a.Name, a.Serial, repairAdvice(a))
	default:
		c.report("live", "%s has changes that are not logged yet", a.Name)
	}
	return nil
}
