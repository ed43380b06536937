package config

import (
	"math"
	"regexp"
	"strconv"
	"strings"

	"afterlook/internal/base/fault"
)

var quantity = regexp.MustCompile(`^\s*(\d+(?:\.\d+)?)\s*([a-z]*)\s*`)

// parseSize reads a size such as 64K, 16MB or 1GiB. The units are powers of 1024.
func parseSize(text string) (int64, error) {
	if m := quantity.FindStringSubmatch(strings.ToLower(text)); m != nil && len(m[0]) == len(text) {
		unit := strings.TrimSuffix(strings.TrimSuffix(m[2], "b"), "i")
		n, _ := strconv.ParseFloat(m[1], 64)
		if shift, ok := map[string]int{"": 0, "k": 10, "m": 20, "g": 30}[unit]; ok && n < 1<<32 {
			return int64(math.Ldexp(n, shift)), nil
		}
	}
	return 0, fault.Usagef("%q is not a size; write it like 64K or 16M", text)
}

func formatSize(n int64) string {
	for shift := 30; shift > 0; shift -= 10 {
		if n%(1<<shift) == 0 {
			return strconv.FormatInt(n>>shift, 10) + string("KMG"[shift/10-1])
		}
	}
	return strconv.FormatInt(n, 10)
}
