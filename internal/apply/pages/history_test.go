package pages

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/store/position"
)

func TestMain(m *testing.M) {
	os.Exit(m.Run())
}

var database = trail.ID{1}

// history is random changes to a database, a text file that is spliced, and a file that is added at serial 4.
type history struct {
	files        []map[string][]byte // at each serial
	transactions [][]record.Record   // from serial 1
}

const addedAt = 4

var kinds = map[string]record.Kind{"app.db": record.SQLite, "list.txt": record.File, "new/late.bin": record.File}

func randomBytes(rng *rand.Rand, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(rng.IntN(256))
	}
	return b
}

func stateOf(data []byte) *record.State {
	return &record.State{Size: int64(len(data)), Sum: record.SumOf(0, data)}
}

func newHistory(seed uint64, length int) *history {
	rng := rand.New(rand.NewPCG(seed, 0))
	h := &history{files: []map[string][]byte{{"app.db": randomBytes(rng, 40_960), "list.txt": randomBytes(rng, 9000)}}}
	for serial := uint64(1); serial <= uint64(length); serial++ {
		files := maps.Clone(h.files[serial-1])
		names := slices.Sorted(maps.Keys(files))
		begin := record.Record{Type: record.TypeBegin, Serial: serial, Area: names[rng.IntN(len(names))]}
		if serial == addedAt {
			begin.Area, begin.Op = "new/late.bin", record.Add
		}
		old := files[begin.Area]
		begin.Kind, begin.Old = kinds[begin.Area], stateOf(old)
		var changes []record.Record
		if begin.Splice = begin.Area == "list.txt" && rng.IntN(2) == 0; begin.Splice {
			at := rng.IntN(len(old) + 1)
			run := record.Run{Offset: int64(at), Old: old[at:min(at+rng.IntN(50), len(old))], New: randomBytes(rng, rng.IntN(50))}
			files[begin.Area] = slices.Concat(old[:at], run.New, old[at+len(run.Old):])
			changes = []record.Record{{Type: record.TypePage, Serial: serial, Runs: []record.Run{run}}}
		} else {
			files[begin.Area] = mutate(rng, old)
			changes = pages(serial, old, files[begin.Area])
		}
		row := record.Record{Type: record.TypeRow, Serial: serial, Op: record.Insert}
		commit := record.Record{Type: record.TypeCommit, Serial: serial, New: stateOf(files[begin.Area])}
		h.files = append(h.files, files)
		h.transactions = append(h.transactions, slices.Concat([]record.Record{begin}, changes, []record.Record{row, commit}))
	}
	return h
}

func mutate(rng *rand.Rand, old []byte) []byte {
	data := slices.Clone(old)
	if len(old) == 0 || rng.IntN(3) == 0 {
		data = append(data, randomBytes(rng, 9000)...)[:1+rng.IntN(len(old)+9000)]
	}
	for range 3 {
		copy(data[rng.IntN(len(data)):], randomBytes(rng, 200))
	}
	return data
}

// pages gives a run for each half of a page that differs.
func pages(serial uint64, before, after []byte) (records []record.Record) {
	const size = 1024
	part := func(data []byte, at int) []byte {
		if at >= len(data) {
			return nil
		}
		return append(slices.Clone(data[at:min(at+size/2, len(data))]), make([]byte, size)...)[:size/2]
	}
	for at := 0; at < max(len(before), len(after)); at += size / 2 {
		if run := (record.Run{Offset: int64(at % size), Old: part(before, at), New: part(after, at)}); !bytes.Equal(run.Old, run.New) {
			records = append(records, record.Record{Type: record.TypePage, Serial: serial, Page: int64(at/size + 1), PageSize: size, Runs: []record.Run{run}})
		}
	}
	return records
}

func header(since uint64) *record.Header {
	return &record.Header{Database: database.String(), Source: record.FromTrail, Pages: true, Rows: true, Since: since}
}

// stream encodes what the header promises, up to last, less the records that drop picks.
func (h *history) stream(t testing.TB, head *record.Header, last uint64, drop func(*record.Record) bool) []byte {
	t.Helper()
	var out bytes.Buffer
	w, err := record.NewWriter(&out, head)
	transactions := slices.Clone(h.transactions[head.Since:last])
	if head.Reverse {
		slices.Reverse(transactions)
	}
	for _, records := range transactions {
		for i := range records {
			if among(head.Areas, records[0].Area) && (drop == nil || !drop(&records[i])) {
				err = errors.Join(err, w.Write(&records[i]))
			}
		}
	}
	check(t, errors.Join(err, w.End(last, time.Time{})))
	return out.Bytes()
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// restore does what dumpr would.
func (h *history) restore(t testing.TB, serial uint64) string {
	t.Helper()
	dir, f := t.TempDir(), position.File{Database: database}
	for name, data := range h.files[serial] {
		path := filepath.Join(dir, name)
		check(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, data, 0o600)))
		f.Put(position.Area{Spec: control.Spec{Name: name, Kind: kinds[name]}, Access: control.Access{Mode: 0o600}, State: *stateOf(data), Serial: serial})
	}
	check(t, f.Save(dir))
	return dir
}

func run(stream []byte, o Options) (Result, error) {
	r, err := record.NewReader(bytes.NewReader(stream))
	if err != nil {
		return Result{}, err
	}
	return Run(r, o)
}

// contents returns every file under dir.
func contents(t testing.TB, dir string) map[string][]byte {
	t.Helper()
	files := map[string][]byte{}
	check(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[name], err = os.ReadFile(filepath.Join(dir, name))
		}
		return err
	}))
	return files
}

// want fails unless the copy, and its position file, stand exactly at a serial.
func (h *history) want(t testing.TB, dir string, serial uint64) {
	t.Helper()
	got := contents(t, dir)
	maps.DeleteFunc(got, func(name string, _ []byte) bool { return control.CheckName(name) != nil })
	if !maps.EqualFunc(got, h.files[serial], bytes.Equal) {
		t.Fatalf("the copy, with files %v, is not as at serial %d", slices.Sorted(maps.Keys(got)), serial)
	}
	f, err := position.Load(dir)
	check(t, err)
	for _, a := range f.Areas {
		if a.Serial != serial || a.State != *stateOf(got[a.Name]) || a.Pending != "" || len(f.Areas) != len(got) {
			t.Fatalf("at serial %d the position file says %+v", serial, f.Areas)
		}
	}
}
