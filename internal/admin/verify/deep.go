package verify

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/store/catalogue"
	"afterlook/internal/store/materialize"
)

// areas checks the areas in groups. Each group costs one reading of the dumps and the trail, and
// scratch space for all its areas. So there are only a few, however many areas there are.
func (c *checker) areas() error {
	const parts, leastBytes, leastAreas = 4, 256 << 20, 500
	rest := c.Control.Areas
	var total int64
	for i := range rest {
		total += rest[i].Size
	}
	maxBytes, maxAreas := max(total/parts, leastBytes), max(len(rest)/parts, leastAreas)
	for len(rest) > 0 {
		n, size := 1, rest[0].Size
		for ; n < min(len(rest), maxAreas) && size+rest[n].Size <= maxBytes; n++ {
			size += rest[n].Size
		}
		if err := c.group(rest[:n]); err != nil {
			return err
		}
		rest = rest[n:]
	}
	return nil
}

func (c *checker) group(areas []control.Area) error {
	scratch, err := os.MkdirTemp("", "afterlook-verify-")
	if err != nil {
		return fmt.Errorf("no scratch space: %w; set TMPDIR", err)
	}
	defer removeInTheEnd(scratch)()
	jobs, files, names := make([]*materialize.Job, len(areas)), make([]*os.File, len(areas)), make([]string, len(areas))
	for i := range areas {
		if files[i], err = os.Create(filepath.Join(scratch, strconv.Itoa(i))); err != nil {
			return err
		}
		defer files[i].Close()
		jobs[i], names[i] = &materialize.Job{AreaSpan: catalogue.SpanOf(&areas[i]), File: files[i]}, areas[i].Name
	}
	plan := materialize.Plan{Say: c.say, Source: c.src, Control: c.Control, Dumps: c.Dumps,
		Until: c.Control.Head.Serial, Exact: true, Fallback: true, Label: "rebuilding"}
	if err := plan.Run(jobs); catalogue.IsDamage(err) {
		c.problem("%s cannot be rebuilt: %v", say.Some(names), err)
		clear(jobs)
	} else if err != nil {
		return err
	}
	for i := range areas {
		if err := c.area(&areas[i], jobs[i], files[i]); err != nil {
			return fmt.Errorf("%s: %w", names[i], err)
		}
	}
	return nil
}

// area checks a rebuild, unless that failed, then the shadow and the live file. An archive has neither, so there it checks the rebuilt file.
func (c *checker) area(a *control.Area, job *materialize.Job, file *os.File) error {
	logged, err := c.rebuilt(a, job, file)
	switch {
	case err != nil:
		return err
	case c.db != nil:
		return errors.Join(c.shadow(a), c.live(a, logged, filepath.Dir(file.Name())))
	case logged != nil && a.Kind == record.SQLite:
		return c.database(a.Name, file.Name(), nil, "it was like that when it was logged; restore an earlier serial with dumpr --at")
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

// rebuilt returns the bytes of an area that was rebuilt at the head, or nil if they are not the logged ones.
func (c *checker) rebuilt(a *control.Area, job *materialize.Job, file *os.File) (*io.SectionReader, error) {
	if job == nil || !job.Made {
		if job != nil && job.Damage != nil {
			c.problem("%s cannot be rebuilt: %v", a.Name, job.Damage)
		}
		c.report("not rebuilt", "%s", a.Name)
		return nil, nil
	}
	state, err := stateOf(file) // what was written, not what was meant to be
	if err != nil {
		return nil, err
	}
	if state != a.State {
		c.problem("%s, rebuilt, has checksum %s, not the logged %s; run dumpw for a new starting point", a.Name, state.Sum, a.Sum)
		return nil, nil
	}
	c.report("rebuilt", "%s at serial %d: %s, checksum %s", a.Name, c.Control.Head.Serial, say.Bytes(a.Size), a.Sum)
	return io.NewSectionReader(file, 0, a.Size), nil
}

func section(f *os.File) (*io.SectionReader, error) {
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	return io.NewSectionReader(f, 0, info.Size()), nil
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
		c.report("shadow", "%s is changing, and was not checked", a.Name)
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
