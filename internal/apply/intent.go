package apply

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"path/filepath"

	"afterlook/formats/record"
	"afterlook/internal/apply/script"
	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/tally"
	"afterlook/internal/store/position"
)

const intentVersion = 1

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
	// Steps are the commits, in order.
	Steps []step `json:"steps"`
	// Serials says, for each restored file, what to note in the position file afterwards.
	Serials map[string]position.Spans `json:"serials"`
	// Up names the recovering areas that are live afterwards.
	Up []string `json:"up"`

	size    int64 // of the file, without the marks
	resumed bool  // it was read back from the file
	done    int   // how many steps are known to be committed
}

// step is one area's commit. Before and After identify a flat file's bytes, or a database's schema.
type step struct {
	Area     string `json:"area"`
	Restored bool   `json:"restored"`
	Before   string `json:"before"`
	After    string `json:"after"`
	Exact    bool   `json:"exact"` // its foreign keys are not checked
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
	f, err := disk.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	if _, err := f.WriteAt(bytes.Repeat([]byte{doneMark}, n-in.done), in.size+int64(in.done)); err != nil {
		return err
	}
	in.done = n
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
	r, err := record.NewReader(body)
	if err != nil {
		return nil, err
	}
	s.Written = true // so that no order is expected of its serials
	err = s.Read(r)
	s.Written = in.Written
	return in, err
}
