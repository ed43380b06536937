package tests

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"afterlook/internal/cli/tool"
)

// quickBenchmarks are those that shrink with -size and -txns. The others watch the clock.
const quickBenchmarks = "dump restore linear cpu follow litestream trail replay filter recent idle incremental memory past"

// At this size the figures mean nothing, but every command runs and every result is checked.
func TestTheBenchmarksRun(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	if out, err := exec.Command("go", "build", "-trimpath", "-o", s.dir+"/", "./bench").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	s.sh(`ln -s $(command -v cp cmp zstd jq) .`)
	output := s.session(bin+string(os.PathListSeparator)+s.dir, "./bench", strings.Fields("-size 200kB -txns 100 -runs 1 "+quickBenchmarks)...)
	measured, peaks, _ := strings.Cut(output, "\npeak memory")
	for _, want := range []string{"against zstd -d", "against the faster jq", "not on PATH"} {
		if !strings.Contains(measured, want) {
			t.Errorf("no %q in\n%s", want, output)
		}
	}
	for _, name := range tool.Names {
		if !strings.Contains(peaks, "\n  "+name+" ") {
			t.Errorf("no peak for %s in\n%s", name, peaks)
		}
	}
}
