package apply

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"io"
	"path/filepath"
	"time"

	"afterlook/formats/record"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/position"
)

// An intent has the oldest version whose readers would complete it properly.
const (
	wholeIntent   = 1 // each step is one commit, made from its rows
	intentVersion = 2
)

// intent is what a job has decided to do. Once it is on disk the job is bound
// to happen, whoever ends up doing it. docs/formats/intent.md specifies the file.
type intent struct {
	Version int    `json:"version"`
	ID      string `json:"id"`
	Digest  string `json:"digest"` // of the stream that it came from
	// Serial is the trail's head before the first commit.
	Serial  uint64       `json:"serial"`
	Label   record.Label `json:"label"`
	Undo    bool         `json:"undo"`
	Written bool         `json:"written"`
	JSON    bool         `json:"json"`
	Policy  tally.Policy `json:"policy"`
	Filters string       `json:"filters"` // those that chose among a transaction's rows
	// MaxLock, unless it is 0, means that each database's step is committed in slices, with KeepLater.
	MaxLock   time.Duration `json:"max_lock,omitempty"`
	KeepLater []string      `json:"keep_later,omitempty"`
	// Steps are the commits, in order.
	Steps []step `json:"steps"`
	// Serials says, for each restored file, what to note in the position file afterwards.
	Serials map[string]position.Spans `json:"serials"`
	// Up names the recovering areas that are live afterwards.
	Up []string `json:"up"`

	size    int64 // of the file, without the marks
	resumed bool  // it was read back from the file
	done    int   // how many steps are known to be committed
	slice   slice // the last that was noted
	slices  int64 // how many were
}

// step is one area's commit. Before and After identify a flat file's bytes, or a database's schema.
type step struct {
	Area     string `json:"area"`
	Restored bool   `json:"restored"`
	Before   string `json:"before"`
	After    string `json:"after"`
	Exact    bool   `json:"exact"` // its foreign keys are not checked
	// Pages marks an undo by pages, which is its intent's only step. Before and After then identify bytes.
	Pages bool `json:"pages,omitempty"`
}

// doneMark is appended to the file after each step. Anything else there is the remains of a torn write.
const doneMark = '+'

// The file starts with the length and the SHA-256 of its body: a line of JSON, then a record stream.
const (
	headFormat = "afterlook-intent %016x %x\n"
	headSize   = len("afterlook-intent ") + 16 + 1 + 2*sha256.Size + 1
)

func (in *intent) write(path string, areas []*areaJob) error {
	disk.Sweep(filepath.Dir(path))
	f, err := disk.Stage(path)
	if err != nil {
		return err
	}
	defer f.Discard()
	sum, body := sha256.New(), io.NewOffsetWriter(f, int64(headSize))
	out := bufio.NewWriterSize(io.MultiWriter(body, sum), 256<<10)
	if err := json.NewEncoder(out).Encode(in); err != nil {
		return err
	}
	w, err := record.NewWriter(out, nil)
	for i := 0; i < len(areas) && err == nil; i++ {
		err = areas[i].save(w)
	}
	for _, flush := range []func() error{w.Flush, out.Flush} {
		if err == nil {
			err = flush()
		}
	}
	if err != nil {
		return err
	}
	length, _ := body.Seek(0, io.SeekCurrent) // it only does arithmetic
	if _, err := f.WriteAt(fmt.Appendf(nil, headFormat, length, sum.Sum(nil)), 0); err != nil {
		return err
	}
	in.size = int64(headSize) + length
	return f.Commit()
}

// advance notes durably that the first n steps are committed.
func (in *intent) advance(path string, n int) error {
	marks, at := bytes.Repeat([]byte{doneMark}, n-in.done), in.size+int64(in.done)
	in.done = n
	return writeDurably(path, marks, at)
}

// slice is a range of the intent's transactions, counted from 0, that is about to be committed. All before From are.
type slice struct{ From, To int64 }

// Slices are noted after the room for the marks, a line each.
const (
	sliceFormat = "%016x %016x %08x\n"
	sliceSize   = 16 + 1 + 16 + 1 + 8 + 1
)

func (s slice) line() []byte {
	return fmt.Appendf(nil, sliceFormat, s.From, s.To, crc32.ChecksumIEEE(fmt.Append(nil, s.From, s.To)))
}

func (in *intent) sliceOffset(n int64) int64 { return in.size + int64(len(in.Steps)) + n*sliceSize }

func (in *intent) noteSlice(path string, s slice) error {
	in.slice = s
	in.slices++
	return writeDurably(path, s.line(), in.sliceOffset(in.slices-1))
}

// readSlices finds the last slice that was noted whole.
func (in *intent) readSlices(f io.ReaderAt) {
	for line := make([]byte, sliceSize); ; in.slices++ {
		var s slice
		var sum uint32
		if n, _ := f.ReadAt(line, in.sliceOffset(in.slices)); n < sliceSize {
			return
		}
		if _, err := fmt.Sscanf(string(line), sliceFormat, &s.From, &s.To, &sum); err != nil || !bytes.Equal(line, s.line()) {
			return
		}
		in.slice = s
	}
}

func writeDurably(path string, data []byte, at int64) error {
	f, err := disk.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := f.WriteAt(data, at); err != nil {
		return err
	}
	return f.Sync()
}

// readIntent reads an intent, and its changes into s.
func readIntent(f *io.SectionReader, s *script.Script) (*intent, error) {
	var length int64
	var want []byte
	if _, err := fmt.Fscanf(io.NewSectionReader(f, 0, int64(headSize)), headFormat, &length, &want); err != nil || length < 0 || length > f.Size() {
		return nil, fault.Damagedf("its first line is damaged")
	}
	sum := sha256.New()
	if _, err := io.Copy(sum, io.NewSectionReader(f, int64(headSize), length)); err != nil {
		return nil, err
	}
	if !bytes.Equal(sum.Sum(nil), want) {
		return nil, fault.Damagedf("it does not match its checksum")
	}
	body, in := bufio.NewReader(io.NewSectionReader(f, int64(headSize), length)), &intent{resumed: true, size: int64(headSize) + length}
	line, err := body.ReadBytes('\n')
	if err != nil || json.Unmarshal(line, in) != nil || len(in.Steps) == 0 {
		return nil, fault.Damagedf("it is not an intent")
	}
	if in.Version > intentVersion {
		return nil, record.Unsupportedf("it is an intent of version %d", in.Version)
	}
	marks := make([]byte, len(in.Steps))
	n, _ := f.ReadAt(marks, in.size) // a mark that cannot be read only makes for more checking
	in.done = n - len(bytes.TrimLeft(marks[:n], string(doneMark)))
	if in.Steps[0].Pages {
		return in, nil
	}
	in.readSlices(f)
	r, err := record.NewReader(body)
	if err != nil {
		return nil, err
	}
	s.Written = true // so that no order is expected of its serials
	err = s.Read(r)
	s.Written = in.Written
	return in, err
}
