package main

import (
	"fmt"
	"maps"
	"os/exec"
	"slices"
	"strings"

	"afterlook/internal/cli/tool"
)

func megabytes(n int64) string { return fmt.Sprintf("%.1f MB", float64(n)/1e6) }

// note prints a figure that has no target.
func note(what, format string, args ...any) {
	fmt.Printf("  %-46s %s\n", what, fmt.Sprintf(format, args...))
}

func (b *bench) atMost(what string, got, limit float64, unit string) {
	b.verdict(what, got, "at most", limit, unit, got <= limit)
}

func (b *bench) atLeast(what string, got, limit float64, unit string) {
	b.verdict(what, got, "at least", limit, unit, got >= limit)
}

func (b *bench) verdict(what string, got float64, bound string, limit float64, unit string, met bool) {
	word := "met"
	if !met {
		word = "MISSED"
		b.missed++
	}
	note(what, "%-11s %s: %s %g %s", fmt.Sprintf("%.2f %s", got, unit), word, bound, limit, unit)
}

func installed(program string) bool {
	_, err := exec.LookPath(program)
	return err == nil
}

// peer reports whether a program is there to compare with, and says so if it is not.
func peer(program string) bool {
	if !installed(program) {
		note(program, "not on PATH, so not measured")
		return false
	}
	return true
}

func (b *bench) versions() {
	for _, line := range []string{"auditw --version", "zstd --version", "jq --version", "restic version", "litestream version"} {
		if words := strings.Fields(line); installed(words[0]) {
			out, err := exec.CommandContext(b.ctx, words[0], words[1]).Output()
			check(err)
			fmt.Printf("  %-11s %s\n", words[0], strings.TrimSpace(string(out)))
		}
	}
}

func (b *bench) reportPeaks() {
	fmt.Println("\npeak memory, over everything above")
	for _, program := range slices.Sorted(maps.Keys(b.peaks)) {
		p := b.peaks[program]
		if slices.Contains(tool.Names, program) {
			b.atMost(fmt.Sprintf("%.46s", p.line), float64(p.bytes)/1e6, 128, "MB")
		} else if program != "shop" && program != "cp" && program != "cmp" {
			note(program, "%s", megabytes(p.bytes))
		}
	}
}
