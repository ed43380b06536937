package walwrite

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"afterlook/internal/sqlite/conn"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// application keeps a connection open in the system's own SQLite, and returns a way to have it run SQL.
func application(t *testing.T, path string) func(sql string) string {
	shell := exec.Command("sqlite3", "-bail", path)
	in, err := shell.StdinPipe()
	must(t, err)
	out, err := shell.StdoutPipe()
	must(t, err)
	shell.Stderr = os.Stderr
	must(t, shell.Start())
	t.Cleanup(func() { _, _ = in.Close(), shell.Wait() })
	lines := bufio.NewScanner(out)
	return func(sql string) string {
		fmt.Fprintln(in, sql, "; SELECT 'done';")
		var got []string
		for lines.Scan() && lines.Text() != "done" {
			got = append(got, lines.Text())
		}
		return strings.Join(got, " ")
	}
}

// withLock opens the database under its write lock.
func withLock(t *testing.T, path string, work func(*Database)) {
	c, err := conn.Open(path)
	must(t, err)
	defer c.Close()
	must(t, c.Exec("BEGIN IMMEDIATE"))
	d, err := Open(path)
	must(t, err)
	defer d.Close()
	work(d)
}

// The first state has enough pages to cross into the wal-index's next block, wherever the log stands.
func TestOpenConnectionsSeeTheCommitAndGoOn(t *testing.T) {
	const check, first = "SELECT count(*), sum(length(b)) FROM t; PRAGMA integrity_check", "4200|1890000 ok"
	for name, change := range map[string]string{
		"log with frames":           "UPDATE t SET b='x' WHERE n%2",
		"empty log":                 "DELETE FROM t WHERE n>10; PRAGMA wal_checkpoint(TRUNCATE)",
		"log that was checkpointed": "INSERT INTO t(b) SELECT b FROM t LIMIT 500; PRAGMA wal_checkpoint",
		"smaller file":              "DELETE FROM t WHERE n>10; VACUUM; PRAGMA wal_checkpoint(RESTART); DELETE FROM t WHERE n=1",
		"entries of a rollback":     "DELETE FROM t WHERE n=1; PRAGMA cache_size=5; BEGIN; UPDATE t SET b=zeroblob(400) WHERE n<500; ROLLBACK",
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "app.db")
			app, reader := application(t, path), application(t, path)
			app("PRAGMA page_size=512; PRAGMA journal_mode=WAL; PRAGMA wal_autocheckpoint=0; PRAGMA synchronous=OFF; CREATE TABLE t(n INTEGER PRIMARY KEY, b);" +
				"INSERT INTO t SELECT value, randomblob(450) FROM generate_series(1,4200)")
			var image []byte
			withLock(t, path, func(d *Database) {
				image = make([]byte, d.Size())
				_, err := d.ReadAt(image, 0)
				must(t, err)
			})
			app(change)
			second := reader("BEGIN;" + check)

			withLock(t, path, func(d *Database) {
				must(t, d.Commit(io.NewSectionReader(strings.NewReader(string(image)), 0, int64(len(image))), func(yield func(uint32) bool) {
					for page := 1; page <= len(image)/d.PageSize && yield(uint32(page)); page++ {
					}
				}))
			})

			// A copy has no wal-index, so SQLite reads the log afresh, as after a crash.
			crashed := filepath.Join(t.TempDir(), "app.db")
			must(t, exec.Command("cp", path, path+"-wal", filepath.Dir(crashed)).Run())
			for who, c := range map[string][2]string{
				"a reader that began before": {reader(check + "; COMMIT"), second},
				"the application":            {app(check), first},
				"a recovery":                 {application(t, crashed)(check), first},
				"a later commit":             {app("DELETE FROM t WHERE n=1; PRAGMA wal_checkpoint(TRUNCATE);" + check), "0|0|0 4199|1889550 ok"},
			} {
				if c[0] != c[1] {
					t.Errorf("%s found %q, want %q", who, c[0], c[1])
				}
			}
		})
	}
}
