package say

import (
	"os/exec"
	"strings"
	"testing"
)

func TestWordsAreSafeForATerminal(t *testing.T) {
	var said strings.Builder
	r := To(&said)
	r.Info("zoë\n%s", "\x1b[2J\r\u202e\u009b\xff")
	r.Quiet = true
	r.Info("unsaid")
	said.WriteString("--\n")
	r.WarnOnce("said")
	r.WarnOnce("said")
	if want := "afterlook: zoë\nafterlook: \\x1b[2J\\r\\u202e\\u009b\\xff\n--\nafterlook: said\n"; said.String() != want {
		t.Errorf("got %q, want %q", &said, want)
	}
}

func TestAPrintedWordCanBePasted(t *testing.T) {
	for _, word := range []string{"plain.db", "", "a b", "it's", "$HOME `x` *", "~", "a\nb'\\", "\x1b1", "caf\xe9", "zoë"} {
		got, err := exec.Command("bash", "-c", "printf '<%s>' "+Escape(Word(word))).Output()
		if err != nil || string(got) != "<"+word+">" {
			t.Errorf("%q, as %s, became %q: %v", word, Word(word), got, err)
		}
	}
}

func TestCountsAndSizes(t *testing.T) {
	got := strings.Join([]string{Count(0, "row"), Count(1, "index"), Count(2, "index"), Count(2, "copy"), Count(2, "key"),
		Bytes(1), Bytes(999), Bytes(1000), Bytes(999_950), Bytes(1<<63 - 1)}, ", ")
	if want := "0 rows, 1 index, 2 indexes, 2 copies, 2 keys, 1 byte, 999 bytes, 1.0 kB, 1.0 MB, 9.2 EB"; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}
