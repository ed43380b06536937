package flatfile

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"afterlook/formats/control"
	"afterlook/formats/record"
)

// sheet is a model of a record file: rows of an id and two values.
type sheet [][3]string

// spelling writes sheets in one way.
type spelling struct {
	spec  control.Spec
	write func(sheet) string
}

func randomSpelling(rng *rand.Rand) spelling {
	separator, end := []string{",", ";", "\t"}[rng.IntN(3)], []string{"\n", "\r\n", "\r"}[rng.IntN(3)]
	title, quoteAll, unended, encoding := rng.IntN(2) == 0, rng.IntN(3) == 0, rng.IntN(4) == 0, rng.IntN(4)
	spec := []control.Spec{csvByID, csvByID, csvNoKey, jsonlByID}[rng.IntN(4)]
	line := func(row [3]string) string {
		if spec.Kind == record.JSONL {
			a, _ := json.Marshal(row[1])
			b, _ := json.Marshal(row[2])
			return fmt.Sprintf(`{"id":%s, "a":%s, "b":[%s]}`, row[0], a, b) + end
		}
		for i, v := range row {
			if quoteAll || strings.ContainsAny(v, separator+"\"\r\n") {
				row[i] = `"` + strings.ReplaceAll(v, `"`, `""`) + `"`
			}
		}
		return strings.Join(row[:], separator) + end
	}
	return spelling{spec, func(rows sheet) (text string) {
		if spec.Kind == record.CSV {
			text = line([3]string{"id", "a", "b"})
			if title {
				text = "Prices" + end + end + text
			}
		}
		for _, row := range append(sheet{{"0", "first", "row"}, {"-2", "second", "row"}}, rows...) {
			text += line(row)
		}
		if unended {
			text = strings.TrimSuffix(text, end)
		}
		return []string{text, "\xef\xbb\xbf" + text, inUTF16(text), strings.ReplaceAll(text, "é", "\xe9")}[encoding]
	}}
}

// edit changes a few rows whose ids have this parity, and moves none.
func (s sheet) edit(rng *rand.Rand, parity int, nextID *int) sheet {
	value := func() string {
		return []string{"", "x", "é", "a,b;c", `5" nail`, "two\nlines", " y "}[rng.IntN(7)]
	}
	s = slices.Clone(s)
	for range 1 + rng.IntN(5) {
		i := rng.IntN(len(s) + 1)
		switch op := rng.IntN(3); {
		case op == 0 || i == len(s):
			*nextID += 2
			s = slices.Insert(s, i, [3]string{fmt.Sprint(*nextID + parity), value(), value()})
		case int(s[i][0][len(s[i][0])-1])%2 != parity:
		case op == 1:
			s = slices.Delete(s, i, i+1)
		default:
			s[i][1+rng.IntN(2)] = value()
		}
	}
	return s
}

func TestRowsAloneReplayAndUndoEveryByte(t *testing.T) {
	for seed := range uint64(250) {
		rng := rand.New(rand.NewPCG(seed, 0))
		s, id, limit := randomSpelling(rng), 0, []int{1, 4, batchSize}[seed%3]
		rows := sheet{}.edit(rng, 0, &id)
		first, last := s.write(rows), s.write(rows)
		var history []logged
		for range 5 {
			rows = rows.edit(rng, 0, &id)
			history, last = append(history, rowsOf(t, s.spec, last, s.write(rows))), s.write(rows)
		}
		forward, err := tryPatch(s.spec, first, Options{}, limit, history...)
		must(t, err)
		forward.expect(t, last)
		slices.Reverse(history)
		backward, err := tryPatch(s.spec, last, undo, limit, history...)
		must(t, err)
		backward.expect(t, first)
		if t.Failed() {
			t.Fatalf("seed %d", seed)
		}
	}
}

func TestUndoingOneUserLeavesTheOthersRows(t *testing.T) {
	for seed := range uint64(150) {
		rng := rand.New(rand.NewPCG(seed, 1))
		s, id := randomSpelling(rng), 0
		start := sheet{}.edit(rng, 0, &id).edit(rng, 1, &id)
		rows, bobs := start, []logged{}
		for turn := range 6 {
			next := rows.edit(rng, turn%2, &id)
			if turn%2 == 0 {
				bobs = slices.Insert(bobs, 0, wholeOf(t, s.spec, s.write(rows), s.write(next)))
			} else if turn == 3 {
				rng.Shuffle(len(next), func(i, j int) { next[i], next[j] = next[j], next[i] })
			}
			rows = next
		}
		only := func(s sheet, parity byte) sheet {
			return slices.DeleteFunc(slices.Clone(s), func(row [3]string) bool { return row[0][len(row[0])-1]%2 != parity })
		}
		got, want := patch(t, s.spec, s.write(rows), undo, bobs...), s.write(append(only(start, 0), only(rows, 1)...))
		if left := rowsOf(t, s.spec, got.file, want); got.Stopped || len(left) > 0 {
			t.Fatalf("seed %d: %s\n%s", seed, got.conflicts, left)
		}
	}
}

// Lines are much alike, and Carol may change Bob's. An undo that goes through leaves the lines that a merge by lines would.
func TestUndoInTextIsRightOrRefused(t *testing.T) {
	const seeds = 400
	refused := 0
	for seed := range uint64(seeds) {
		rng := rand.New(rand.NewPCG(seed, 3))
		var first, bob, carol, want string
		clash, size := false, 2+rng.IntN(20)
		for i := range size {
			edit := func(line string, odds int) string {
				if rng.IntN(odds) > 0 {
					return line
				} else if rng.IntN(3) == 0 {
					return ""
				}
				return fmt.Sprintf("item %d = %d.%d\n", i, i, rng.IntN(1<<rng.IntN(10)))
			}
			was := edit("", 1)
			bobs := edit(was, size)
			carols := edit(bobs, size)
			first, bob, carol = first+was, bob+bobs, carol+carols
			switch {
			case bobs == was:
				want += carols
			case carols == bobs:
				want += was
			default:
				want, clash = want+was+carols, true
			}
		}
		got := patch(t, plain, carol, undo, wholeOf(t, plain, first, bob))
		lines, wanted := slices.Sorted(strings.Lines(got.file)), slices.Sorted(strings.Lines(want))
		invented := slices.ContainsFunc(lines, func(line string) bool { return !slices.Contains(wanted, line) })
		if got.Stopped && !clash {
			refused++
		} else if !got.Stopped && (invented || !clash && !slices.Equal(lines, wanted)) {
			t.Errorf("seed %d:\nfirst %q\nbob   %q\ncarol %q\ngot   %q", seed, first, bob, carol, got.file)
		}
	}
	if refused > seeds/10 {
		t.Errorf("%d of %d were refused", refused, seeds)
	}
}

func FuzzRecordFiles(f *testing.F) {
	f.Add(prices, "id;name\r\n2;\"a\r\nb\"\r\n", byte(0))
	f.Add(inUTF16(prices), "sep=|\nid|x\n1|\xe8", byte(1))
	f.Add(`{"id":1,"a":{"b":[1e3,"\ud800"]}}`, `{"id":1.0,"id":2}`+"\n{}", byte(2))
	f.Add("01aa02bb", "02b\x00", byte(4))
	f.Fuzz(func(t *testing.T, before, after string, kind byte) {
		specs := []control.Spec{csvByID, csvNoKey, jsonlByID, {Kind: record.JSONL}, keyBytes, numbered, plain}
		spec := specs[int(kind)%len(specs)]
		tx := wholeOf(t, spec, before, after)
		for _, way := range []struct {
			from, to string
			undo     bool
		}{{before, after, false}, {after, before, true}} {
			if got := patch(t, spec, way.from, Options{Undo: way.undo}, tx); got.file != way.to {
				t.Fatalf("by bytes: got %q, want %q", got.file, way.to)
			}
			got, err := tryPatch(spec, way.from, Options{Undo: way.undo}, 3, rowsOf(t, spec, before, after))
			if err == nil && !got.Stopped && spec.Kind != record.CSV { // a header that no row shows does not come along
				if left := rowsOf(t, spec, got.file, way.to); len(left) > 0 {
					t.Fatalf("by rows: %q is not %q:\n%s", got.file, way.to, left)
				}
			}
		}
	})
}
