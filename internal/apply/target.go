package apply

import (
	"os"
	"path/filepath"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/apply/pages"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/say"
	"afterlook/internal/store/position"
)

// target is what a job changes: a database's own areas (liveTarget), or a restored copy (copyTarget).
type target interface {
	logger
	common() *files
	// lock keeps other applies out, and takes a fresh look at the target.
	lock() error
	// close ends the work, which came to err.
	close(err error) error

	// byPages replays a stream on the files that were restored. It is not done if the stream covers none of those.
	byPages(j *job, r *record.Reader) (done bool, err error)
	// owns reports whether a stream's serials are those of the target's history.
	owns(s *script.Script) bool
	settings() control.Settings
	// parts lists the parts of a job's stream that are for the target.
	parts(j *job) []*script.Area
	// area describes one of the target's files. restored is nil unless dumpr put it there and it is not live.
	area(name string) (spec control.Spec, restored *position.Area, live bool)
	// holder returns what knows which transactions an area has already.
	holder(a *areaJob) (holder, error)
	// locate returns the path of an area that may be changed, or says why it may not.
	locate(a *areaJob) (string, error)
	// review refuses, or warns of, what only the target's history can tell about a planned job.
	review(j *job) error
	// conclude does the book-keeping that follows the commits. It can be repeated.
	conclude(in *intent) error
}

// logger is how a job's changes to live areas get into the trail. A job calls sync, standBy, expect, committed and settle in that order.
type logger interface {
	// head is the newest serial that is known to be logged.
	head() uint64
	// loggedState is an area's at that serial.
	loggedState(area string) record.State
	trail() (*trail.Trail, error)
	// sync logs what is pending.
	sync(areas []string) error
	// snapshot is sync, after which files that hold the areas keep still until settle. It returns their paths, by area.
	snapshot(areas []string) (map[string]string, error)
	dumping() bool
	// standBy is sync, after which capture keeps itself free for expect.
	standBy(areas []string) error
	// expect pauses capture, so that the next commit in each area is known to be the job's.
	expect(label record.Label, areas []string) error
	committed(area string)
	// settle logs what was committed, and lets capture go on.
	settle() error
}

// files is what every target has.
type files struct {
	say        *say.Reporter
	dir        string
	database   trail.ID
	intentFile string
	command    string // applylog, with the flag that names this target

	position *position.File // of a copy, or of the areas that are recovering; set by lock
	locks    []*disk.Lock
}

func openTarget(report *say.Reporter, o Options) (target, error) {
	if o.To == "" {
		return openLive(report, o.Root)
	}
	return openCopy(report, o.To)
}

func (f *files) common() *files { return f }

// lockPositions locks and reads the position file, and completes a replay by pages that was interrupted.
func (f *files) lockPositions() error {
	lock, err := position.Lock(f.dir)
	if err != nil {
		return err
	}
	f.locks = append(f.locks, lock)
	if f.position, err = position.Load(f.dir); err != nil {
		return err
	}
	return pages.Finish(f.say, f.position, f.dir)
}

func (f *files) unlock() {
	for _, lock := range f.locks {
		lock.Release()
	}
	f.locks, f.position = nil, nil
}

func (f *files) interrupted() bool {
	_, err := os.Lstat(f.intentFile)
	return err == nil
}

func (f *files) forgetIntent() error {
	if err := disk.Remove(f.intentFile); err != nil {
		return err
	}
	return disk.SyncDir(filepath.Dir(f.intentFile))
}
