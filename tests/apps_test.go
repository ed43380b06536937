package tests

import (
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"afterlook/internal/store/archive/s3test"
)

var withApps = flag.Bool("apps", false, "run the tests that need Django, Active Record and MinIO")

// newApp returns a site with a copy of an application from apps/, and of its file from examples/labels.
func newApp(t *testing.T, name, labels string) site {
	if !*withApps {
		t.Skip("make apps runs this")
	}
	s := newSite(t)
	source, _ := filepath.Abs("apps/" + name)
	s.sh(fmt.Sprintf("cp -R '%s/.' '%s' .", source, example(t, "labels/"+labels)))
	return s
}

func inShop(sql string) string { return `sqlite3 -cmd '.timeout 60000' app.db "` + sql + `"` }

func TestAppsDjango(t *testing.T) {
	s := newApp(t, "django", "afterlook.py")
	for _, python := range []string{"python3", "/usr/bin/python3"} { // Debian's package is for the latter
		if exec.Command(python, "-c", "import django").Run() == nil {
			shopStory(s, python+" manage.py shop")
			return
		}
	}
	t.Fatal("Django is not installed")
}

func TestAppsActiveRecord(t *testing.T) {
	shopStory(newApp(t, "rails", "afterlook.rb"), "ruby shop.rb")
}

// shopStory finds and undoes bad jobs and migrations, while three users go on selling.
func shopStory(s site, app string) {
	s.sh(app + " setup")
	s.sh(inShop(`PRAGMA journal_mode=WAL;
		INSERT INTO customer(id, name, phone) SELECT value, 'customer ' || value, 'phone ' || value FROM generate_series(1, 20);
		INSERT INTO product(id, price, stock, updated_at) SELECT value, value, 5, '2026-01-01 00:00:00' FROM generate_series(1, 20)`))
	s.sh("ctlfile init app.db && dumpw")
	follower := s.follow()
	server := s.start(app + " serve")
	s.until(inShop("SELECT 1 FROM sale WHERE seller = 'cyd'") + " | grep 1")

	badJobIsUndoneAroundALaterEdit(s, app)
	strayScriptIsFoundByItsName(s, app)
	migrationsAreUndone(s, app)

	s.sh("touch stop")
	if status := server.wait(); status != 0 {
		s.Fatalf("the server: exit status %d\n%s", status, &server.stderr)
	}
	follower.stop()
	sales, _ := os.ReadFile(s.path("sales"))
	s.want(inShop("SELECT count(*) FROM sale"), string(sales))
	everySaleHasItsSeller(s)
	s.sh("ctlfile verify --deep")
}

func everySaleHasItsSeller(s site) {
	for _, user := range []string{"ann", "ben", "cyd"} {
		ids := "auditcat | auditfilter --table sale --user " + user + ` --format json | jq 'select(.type == "row") | .key.id' | sort -nu`
		s.sh("diff <(" + ids + ") <(" + inShop("SELECT id FROM sale WHERE seller = '"+user+"' ORDER BY id") + ")")
	}
	s.want(`auditcat | auditfilter --table sale --user '' --format json | jq -s 'map(select(.type == "row")) | length'`, "0")
}

func badJobIsUndoneAroundALaterEdit(s site, app string) {
	s.sh("auditw --user cron --exact -- " + app + " reprice && " + app + " restock")
	const undo = "auditcat | auditfilter --user cron | applylog --undo"
	s.fails(undo, 3, "--keep-later")
	s.sh(undo + " --keep-later updated_at")
	s.want(inShop("SELECT sum(price = id), sum(stock = 99) FROM product"), "20|1")
}

func strayScriptIsFoundByItsName(s site, app string) {
	// A process is named only where that is proved, which is nearly always.
	for try := 1; ; try++ {
		s.sh(fmt.Sprintf("auditw --mark try%d && %s purge && auditw", try, app))
		purged := fmt.Sprintf("auditcat --since try%d | auditfilter --table customer", try)
		s.sh(purged + " --process " + filepath.Base(scriptOf(app)) + " | applylog --undo")
		if left, _, _ := s.try(inShop("SELECT count(*) FROM customer")); left == "20\n" {
			return
		} else if try == 5 {
			s.Fatal("the script was never named")
		}
		s.sh(purged + " | applylog --undo")
	}
}

func scriptOf(app string) (script string) {
	_, _ = fmt.Sscan(app, new(string), &script)
	return script
}

func migrationsAreUndone(s site, app string) {
	s.sh("auditw --user eve --exact -- " + app + " purge")
	s.sh("auditw --user deploy --exact -- " + app + " add_tier")
	s.want(`auditcat | auditfilter --user deploy --table customer --op insert,delete --format json | jq -s 'map(select(.type == "row")) | length'`, "0")

	// Deleted rows come back into a table that has gained a NOT NULL column.
	s.sh("auditcat | auditfilter --user eve | applylog --undo --fill customer.tier=2")
	s.want(inShop("SELECT count(*), sum(tier = 2) FROM customer"), "20|10")

	// A dropped column comes back with its values, and later work stays.
	s.sh("auditw --user hasty --exact -- " + app + " drop_phone")
	s.sh(inShop("INSERT INTO customer(name, tier) VALUES('new', 3); UPDATE customer SET name = 'renamed' WHERE id = 1"))
	s.sh("auditcat | auditfilter --user hasty | applylog --undo")
	s.want(inShop("SELECT count(*), sum(phone = 'phone ' || id), sum(name IN ('new', 'renamed')) FROM customer"), "21|20|2")
}

func TestAppsBetterSQLite3(t *testing.T) {
	s := newApp(t, "node", "afterlook.js")
	if _, _, status := s.try(`node -e 'require("better-sqlite3")'`); status != 0 {
		t.Skip("node cannot find better-sqlite3; install it with npm, and set NODE_PATH")
	}
	s.sh(inShop("PRAGMA journal_mode=WAL; CREATE TABLE sale(id INTEGER PRIMARY KEY, seller)") + " && ctlfile init app.db")
	follower := s.follow()
	s.sh("node serve.js")
	follower.stop()
	s.want(inShop("SELECT count(*) FROM sale"), "9")
	everySaleHasItsSeller(s)
}

// TestAppsSignedS3 runs the archive tests again, against a server that checks signatures.
// Those that alter a request on its way would break its signature, and are left out.
func TestAppsSignedS3(t *testing.T) {
	if !*withApps {
		t.Skip("make apps runs this")
	}
	if _, err := exec.LookPath("minio"); err != nil {
		t.Skip("minio is not on PATH; conda-forge has it as minio-server")
	}
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	address := free.Addr().String()
	_ = free.Close()
	s := newSite(t)
	s.start(fmt.Sprintf("env HOME=. MINIO_ROOT_USER=%s MINIO_ROOT_PASSWORD=%[1]s MINIO_BROWSER=off MINIO_UPDATE=off minio server --quiet --address %s data", s3test.Key, address))
	healthy := func() bool {
		answer, err := http.Get("http://" + address + "/minio/health/cluster")
		return err == nil && answer.Body.Close() == nil && answer.StatusCode == http.StatusOK
	}
	for deadline := time.Now().Add(time.Minute); !healthy(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("minio did not start")
		}
	}

	for _, args := range [][]string{
		{"../internal/store/archive", "-skip", "TestRenewedCredentials"},
		{"../internal/store/archive/backend", "-run", "TestConformance/s3$|TestBrokenDownload|TestFailedRange"},
		{".", "-run", "ThroughS3"},
	} {
		cmd := exec.CommandContext(t.Context(), "go", append([]string{"test", "-trimpath", "-count=1"}, args...)...)
		cmd.Env = append(os.Environ(), s3test.RealServer+"="+address, "AFTERLOOK_TEST_BIN="+bin)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, out)
		}
	}
}
