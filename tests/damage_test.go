package tests

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// TestDamageIsFoundOrHarmless flips or cuts bytes all over each kind of stored
// file. Each job must then give the right result, or exit 4 and name the file.
func TestDamageIsFoundOrHarmless(t *testing.T) {
	t.Parallel()
	const (
		rebuild = "dumpr --to new --until 0 && auditcat | applylog --to new && cmp app.db new/app.db"
		logMore = `auditw --user ann -- sqlite3 app.db "UPDATE orders SET total = 0" && `
	)
	for _, c := range []struct {
		files, job string
		found      bool // verify must report it
	}{
		{".afterlook/trail/*", rebuild, true},
		{".afterlook/dumps/*", rebuild, true},
		{".afterlook/control", logMore + rebuild, true},
		{".afterlook/shadow/*", logMore + rebuild, false},
		{"out/.afterlook-position", "auditcat | applylog --to out && cmp app.db out/app.db", false},
	} {
		t.Run(filepath.Base(strings.TrimSuffix(c.files, "/*")), func(t *testing.T) {
			t.Parallel()
			whole, rng, tries := newSite(t).openShop("100"), rand.New(rand.NewPCG(1, 2)), 6
			if *soak {
				tries = 100
			}
			whole.sh("dumpr --to out && ctlfile set segment-size=8K && for i in 1 2 3; do auditw --user bob -- shop load app.db 12 $i; done")
			for range tries {
				s := newSite(t)
				s.sh("cp -a " + whole.dir + "/. . && auditw")
				paths, _ := filepath.Glob(s.path(c.files))
				path := paths[rng.IntN(len(paths))]
				harm(t, path, rng)
				named := func(line string, mayPass bool) {
					stdout, stderr, status := s.try(line)
					if (status != 0 || !mayPass) && (status != 4 || !strings.Contains(stdout+stderr, filepath.Base(path))) {
						t.Fatalf("%s after damage to %s: exit status %d\n%s%s", line, path, status, stdout, stderr)
					}
				}
				if c.found {
					named("ctlfile verify", false)
				}
				named(c.job, true)
			}
		})
	}
}

// TestWhatVerifyCallsRecoverableIsRecovered damages or removes parts of a history that has several
// dumps, and areas that come and go. Both ends of each range that verify then prints must restore exactly.
func TestWhatVerifyCallsRecoverableIsRecovered(t *testing.T) {
	t.Parallel()
	whole, rng, tries := newSite(t).openShop("100"), rand.New(rand.NewPCG(3, 4)), 8
	if *soak {
		tries = 300
	}
	whole.sh(`ctlfile set segment-size=8K && echo 0 > early.txt && ctlfile add early.txt && for i in 1 2 3 4; do
		auditw --user bob -- shop load app.db 5 $i; if [ $i = 2 ]; then dumpw --incremental; fi; if [ $i = 3 ]; then dumpw && ctlfile remove early.txt; fi; done`)
	const head = 21
	whole.sh(fmt.Sprintf("for n in $(seq 0 %d); do dumpr --at $n --to was/$n; done", head))
	ranges := regexp.MustCompile(`(?m)^recoverable +serial (\d+)(?:.* to serial (\d+))?`)
	for try := range tries {
		s := newSite(t)
		s.sh("cp -R " + whole.path(".afterlook") + " . && rm .afterlook/shadow/*")
		paths, _ := filepath.Glob(s.path(".afterlook/trail/*"))
		switch dumps, _ := filepath.Glob(s.path(".afterlook/dumps/*")); {
		case try < 2:
			s.sh("rm -r .afterlook/trail" + []string{"", " .afterlook/control"}[try])
		case try%4 == 0:
			harm(t, dumps[rng.IntN(len(dumps))], rng)
			fallthrough
		default:
			harm(t, paths[rng.IntN(len(paths))], rng)
		}
		stdout, stderr, status := s.try("ctlfile verify")
		found := ranges.FindAllStringSubmatch(stdout, -1)
		if status != 4 || len(found) == 0 || try < 2 && len(found) != 3 {
			t.Fatalf("try %d: exit status %d\n%s%s", try, status, stdout, stderr)
		}
		for _, m := range found {
			for _, serial := range slices.Compact([]string{m[1], cmp.Or(m[2], m[1])}) {
				s.sh(fmt.Sprintf("rm -rf new && dumpr --at %s --to new && diff -r -x '.afterlook*' new %s/%[1]s", serial, whole.path("was")))
			}
		}
		if last := found[0][2]; found[0][1] == "0" && last != "" {
			s.sh(fmt.Sprintf("dumpr --until 0 --to piped && auditcat --until %s | applylog --to piped && cmp piped/app.db %s/%[1]s/app.db", last, whole.path("was")))
		}
	}
}

func harm(t *testing.T, path string, rng *rand.Rand) {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	switch at := rng.IntN(len(data)); rng.IntN(4) {
	case 0:
		data = data[:at]
	case 1:
		data = bytes.Join([][]byte{data[:at], data[at+1:]}, nil)
	default:
		data[at] ^= 1 << rng.IntN(8)
	}
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
}
