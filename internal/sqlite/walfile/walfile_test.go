package walfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ncruces/go-sqlite3"

	"afterlook/formats/record"
	"afterlook/formats/wal"
	"afterlook/internal/base/say"
	"afterlook/internal/sqlite/conn"
)

const pageSize = 512

// app is a live database whose table t was filled, and checkpointed, before its WAL began.
type app struct {
	testing.TB
	conn *sqlite3.Conn
	path string
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newApp(t testing.TB, rows int) *app {
	a := &app{TB: t, path: filepath.Join(t.TempDir(), "app.db")}
	must(t, os.WriteFile(a.path, nil, 0o600))
	var err error
	a.conn, err = conn.Open(a.path)
	must(t, err)
	t.Cleanup(func() { must(t, a.conn.Close()) })
	a.exec(`PRAGMA page_size=%d; PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF; PRAGMA wal_autocheckpoint=0;
		CREATE TABLE t(id INTEGER PRIMARY KEY, v); CREATE INDEX i ON t(v); CREATE TABLE afterlook_context(id INTEGER PRIMARY KEY, user);
		WITH s(n) AS (SELECT 1 UNION ALL SELECT n+1 FROM s LIMIT %d) INSERT INTO t SELECT n, 'old' FROM s;
		PRAGMA wal_checkpoint(TRUNCATE)`, pageSize, rows)
	return a
}

func (a *app) exec(format string, args ...any) {
	a.Helper()
	must(a, a.conn.Exec(fmt.Sprintf(format, args...)))
}

func (a *app) file(suffix string) []byte {
	b, err := os.ReadFile(a.path + suffix)
	must(a, err)
	return b
}

// read returns one line for each transaction of a copied database and WAL, and what was said.
func read(t testing.TB, db, log []byte) (transactions []string, said string, err error) {
	path := filepath.Join(t.TempDir(), "copy.db")
	must(t, errors.Join(os.WriteFile(path, db, 0o400), os.WriteFile(path+"-wal", log, 0o400)))
	return readFile(path + "-wal")
}

func readFile(path string) (transactions []string, said string, err error) {
	var words bytes.Buffer
	w, err := Open(path)
	if err != nil {
		return nil, "", err
	}
	var parts []string
	err = w.Read(say.To(&words), func(r *record.Record) error {
		before, _ := r.Before.Get("v")
		after, _ := r.After.Get("v")
		switch r.Type {
		case record.TypeBegin:
			parts = strings.Fields(r.User)
		case record.TypeCommit:
			transactions = append(transactions, strings.Join(parts, " "))
		case record.TypeRow:
			parts = append(parts, fmt.Sprintf("%d:%s>%s", r.Key[0].Value.Int, before.Bytes, after.Bytes))
		default:
			parts = append(parts, string(r.Type))
		}
		return nil
	})
	return transactions, words.String(), err
}

func TestTheAccountSaysWhereAndWhyTheLogEnds(t *testing.T) {
	a := newApp(t, 2)
	a.exec("DROP INDEX i; PRAGMA wal_checkpoint(TRUNCATE); UPDATE t SET v='a' WHERE id=1; DELETE FROM t WHERE id=2")
	a.exec("BEGIN; INSERT INTO afterlook_context(user) VALUES('ann'); INSERT INTO t VALUES(3, 'c'); COMMIT")
	all, db, log := []string{"1:old>a", "2:old>", "ann 3:>c"}, a.file(""), a.file("-wal")
	flipped := func(frame uint32, within int64) []byte {
		b := bytes.Clone(log)
		b[wal.FrameOffset(frame, pageSize)+within]++
		return b
	}
	for _, c := range []struct {
		log     []byte
		commits int
		damaged bool
		words   string
	}{
		{log, 3, false, "ends after frame 4, at byte 2176: the file ends there"},
		{nil, 0, false, "the file is empty"},
		{log[:len(log)-1], 2, false, "cut short inside frame 4"},
		{log[:wal.FrameOffset(4, pageSize)], 2, false, "last 1 frame, uncommitted"},
		{flipped(4, 100), 2, false, "frame 4 does not match its checksum"},
		{flipped(4, 8), 2, false, "frame 4 has another salt"},
		{flipped(2, 100), 1, true, "frame 2 does not match its checksum"},
		{flipped(2, 8), 1, true, "frame 2 has the wrong salt"},
		{flipped(1, -20), 0, true, "header does not match its checksum"},
	} {
		got, said, err := read(t, db, c.log)
		if said += fmt.Sprint(err); !slices.Equal(got, all[:c.commits]) || errors.Is(err, record.ErrDamaged) != c.damaged || !strings.Contains(said, c.words) {
			t.Errorf("want %q; got %q and:\n%s", c.words, got, said)
		}
	}
}

func TestTheWalIndexTellsAChangeTakenBackFromACheckpoint(t *testing.T) {
	a := newApp(t, 1)
	a.exec("UPDATE t SET v='new'; UPDATE t SET v='old'")
	got, _, err := readFile(a.path + "-wal")
	must(t, err)
	if !slices.Equal(got, []string{"1:old>new", "1:new>old"}) {
		t.Errorf("with the wal-index: %q", got)
	}
	got, said, err := read(t, a.file(""), a.file("-wal"))
	must(t, err)
	if !strings.HasPrefix(got[0], "gap") || got[1] != "1:new>old" || !strings.Contains(said, "checkpoint seems to have overwritten") {
		t.Errorf("without it: %q\n%s", got, said)
	}
}

func TestAfterACheckpointEachTransactionIsExactOrHasAGap(t *testing.T) {
	var exact, gaps int
	for seed := range uint64(20) {
		a, rng, values := newApp(t, 300), rand.New(rand.NewPCG(seed, 2)), map[int]string{}
		for id := 1; id <= 300; id++ {
			values[id] = "old"
		}
		var want []string
		for n := range 40 {
			id, v := 1+rng.IntN(330), fmt.Sprint(n, strings.Repeat("x", []int{0, 0, 100, 900}[rng.IntN(4)]))
			if rng.IntN(4) == 0 && values[id] != "" {
				a.exec("DELETE FROM t WHERE id=%d", id)
				v = ""
			} else {
				a.exec("REPLACE INTO t VALUES(%d, '%s')", id, v)
			}
			want, values[id] = append(want, fmt.Sprintf("%d:%s>%s", id, values[id], v)), v
			if n == int(seed)*2 && seed > 0 {
				a.holdSnapshot()
			}
		}
		if seed > 0 {
			a.exec("PRAGMA wal_checkpoint(PASSIVE)")
		}
		got, _, err := read(t, a.file(""), a.file("-wal"))
		must(t, err)
		if len(got) != len(want) {
			t.Fatalf("seed %d: %d transactions", seed, len(got))
		}
		for i := range want {
			rows := strings.TrimSpace(strings.ReplaceAll(got[i], "gap", ""))
			if got[i] == want[i] {
				exact++
				continue
			}
			gaps++
			if seed == 0 || rows == got[i] || rows != "" && rows != want[i] {
				t.Fatalf("seed %d, transaction %d: got %.80q, want %.80q", seed, i+1, got[i], want[i])
			}
		}
	}
	if exact < gaps || gaps == 0 {
		t.Errorf("%d exact transactions and %d with gaps", exact, gaps)
	}
}

// holdSnapshot keeps checkpoints from going past the present commit.
func (a *app) holdSnapshot() {
	reader, err := conn.Open(a.path)
	must(a, err)
	a.Cleanup(func() { must(a, reader.Close()) })
	must(a, reader.Exec("BEGIN; SELECT count(*) FROM t"))
}

// FuzzRead spoils a real log and mends its checksums, so that the damage reaches the pages.
func FuzzRead(f *testing.F) {
	a := newApp(f, 50)
	a.exec("UPDATE t SET v=zeroblob(600) WHERE id=3; CREATE TABLE u(a); DELETE FROM t")
	db, log := a.file(""), a.file("-wal")
	h, err := wal.ParseHeader(log)
	must(f, err)
	for at := 0; at < len(log); at += 530 {
		f.Add(uint16(at), []byte{0xff, 0xff, 0xff, 0xf0})
	}
	f.Add(uint16(wal.HeaderSize+4), []byte{0xff})
	f.Fuzz(func(t *testing.T, at uint16, patch []byte) {
		spoilt, sum := bytes.Clone(log), h.Checksum
		copy(spoilt[int(at)%len(spoilt):], patch)
		for frame := range slices.Chunk(spoilt[wal.HeaderSize:], wal.FrameHeaderSize+pageSize) {
			sum = sum.Add(frame[:8], h.Order).Add(frame[wal.FrameHeaderSize:], h.Order)
			binary.BigEndian.PutUint64(frame[16:], uint64(sum[0])<<32|uint64(sum[1]))
		}
		if _, _, err := read(t, db, spoilt); err != nil && !errors.Is(err, record.ErrDamaged) {
			t.Fatal(err)
		}
	})
}
