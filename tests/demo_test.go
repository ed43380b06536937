package tests

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

// The demo checks its own results. Here it gets no programs but the tools and four of POSIX's.
func TestDemo(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh(`ln -s $(command -v cksum mkdir rm sleep) .`)
	output := s.session(bin+string(os.PathListSeparator)+s.dir, "sh", example(t, "demo.sh"))
	_, found, _ := strings.Cut(output, "$ auditsql")
	found, _, _ = strings.Cut(found, "# Undo")
	if len(regexp.MustCompile(`(?m)^ *[123]\b`).FindAllString(found, -1)) != 3 {
		t.Errorf("the query does not show the three lost orders:\n%s", found)
	}
	if sums := regexp.MustCompile(`(?m)^\d+ \d+ shop\.db$`).FindAllString(output, -1); len(sums) != 2 || sums[0] != sums[1] {
		t.Errorf("the checksums are %q in\n%s", sums, output)
	}
}
