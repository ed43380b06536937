package config

import "testing"

func TestSizesAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]int64{"4096": 4096, "64k": 64 << 10, "16 MB": 16 << 20, "1GiB": 1 << 30, "1.5M": 3 << 19} {
		got, err := parseSize(text)
		if again, _ := parseSize(formatSize(got)); got != want || again != want {
			t.Errorf("%q is %v, %v, and reads back as %v; want %v", text, got, err, again, want)
		}
	}
	if got, err := parseSize("16 parsecs"); err == nil {
		t.Errorf("nonsense was read as %d", got)
	}
}
