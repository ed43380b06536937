package apply

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/position"
)

// copyTarget is a directory that dumpr restored. Its position file says what it holds, and nothing logs its changes.
type copyTarget struct {
	files
	unlogged
}

func openCopy(report *say.Reporter, dir string) (target, error) {
	if _, err := os.Stat(filepath.Join(dir, control.Dir)); err == nil {
		return nil, fault.Usagef("%s is a database's root, not a copy; to change its areas, use -C %s instead of --to", dir, say.Word(dir))
	}
	f, err := position.Load(dir)
	if err != nil {
		return nil, err
	}
	return &copyTarget{files: files{say: report, dir: dir, database: f.Database,
		intentFile: filepath.Join(dir, control.Dir+"-intent"), command: "applylog --to " + say.Word(dir)}}, nil
}

func (t *copyTarget) lock() error { return t.lockPositions() }

func (t *copyTarget) close(err error) error {
	t.unlock()
	return err
}

func (t *copyTarget) byPages(j *job, r *record.Reader) (bool, error) {
	if err := j.resumeFirst(); err != nil {
		return true, err
	}
	_, err := j.replayPages(r, nil)
	return true, err
}

func (t *copyTarget) owns(s *script.Script) bool { return s.Logged() }

// parts leaves out the areas that the copy lacks, as long as one part remains.
func (t *copyTarget) parts(j *job) []*script.Area {
	parts := j.script.Areas()
	left := len(parts)
	return slices.DeleteFunc(parts, func(part *script.Area) bool {
		if !j.own || t.position.Area(part.Name) != nil || left == 1 {
			return false
		}
		left--
		t.say.Warn("%s is not in %s, so its changes are left out; to have it, run %s", part.Name, t.dir, t.restore(part.Name))
		return true
	})
}

func (t *copyTarget) restore(name string) string {
	return "dumpr --area " + say.Path(name) + " --to " + say.Word(t.dir)
}

func (t *copyTarget) area(name string) (control.Spec, *position.Area, bool) {
	if at := t.position.Area(name); at != nil {
		return at.Spec, at, false
	}
	return control.Spec{Name: name}, nil, false
}

func (t *copyTarget) holder(a *areaJob) (holder, error) { return a.job.restoredHolder(a) }

func (t *copyTarget) locate(a *areaJob) (string, error) {
	path, err := store.AreaPath(t.dir, a.Name)
	if err != nil {
		return "", err
	}
	if a.restored == nil {
		return "", fmt.Errorf("there is no area %q in %s; nothing changed; restore it with %s", a.Name, t.dir, t.restore(a.Name))
	}
	return path, checkPresent(a.Name, path, t.restore(a.Name))
}

func (t *copyTarget) settings() control.Settings { return control.Settings{} }
func (t *copyTarget) review(*job) error          { return nil }
func (t *copyTarget) conclude(*intent) error     { return nil }

// unlogged is the logger of a target that has no live area.
type unlogged struct{}

func (unlogged) head() uint64                                 { return 0 }
func (unlogged) loggedState(string) record.State              { return record.State{} }
func (unlogged) trail() (*trail.Trail, error)                 { return nil, errors.ErrUnsupported }
func (unlogged) sync([]string) error                          { return nil }
func (unlogged) snapshot([]string) (map[string]string, error) { return nil, nil }
func (unlogged) dumping() bool                                { return false }
func (unlogged) standBy([]string) error                       { return nil }
func (unlogged) expect(record.Label, []string) error          { return nil }
func (unlogged) committed(string)                             {}
func (unlogged) settle() error                                { return nil }
