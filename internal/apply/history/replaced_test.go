package history

import (
	"fmt"
	"strings"
	"testing"

	"afterlook/formats/record"
)

func TestOnlyTheNameThatLastsIsReplaced(t *testing.T) {
	const copyFirst, asideFirst = "+n -t n>t ", "t>o +t -o "
	for steps, want := range map[string]string{
		copyFirst + copyFirst + copyFirst: "t2 t5 t8 ",
		asideFirst + asideFirst:           "t1 t4 ",
		asideFirst + copyFirst + "-t +t":  "t1 t5 t7 ",
		"+n -n " + copyFirst:              "t4 ",
		"-o +x +y " + asideFirst:          "t4 ",
		"t>o o>t":                         "",
		"+n t>o n>t":                      "t2 ",
	} {
		h := &History{}
		for i, step := range strings.Fields(steps) {
			rec := record.Record{Serial: uint64(i + 1), Op: map[byte]record.Op{'+': record.Create, '-': record.Drop}[step[0]], Name: step[len(step)-1:]}
			if rec.Op == "" {
				rec.Op, rec.OldName = record.Alter, step[:1]
			}
			h.add(&rec, false)
		}
		got := ""
		for _, r := range h.pairNames() {
			got += fmt.Sprint(r.Name, r.Vacate.Serial, " ")
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", steps, got, want)
		}
	}
}
