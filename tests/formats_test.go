package tests

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"math/bits"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/tinylib/msgp/msgp"
	"github.com/zeebo/xxh3"
)

// This file reads what the tools write as a stranger would: from the pages
// in docs/formats alone, with the zstd program and another MessagePack library.

type fields = map[string]any

func TestTheSpecificationIsEnoughToRebuildAFile(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.sh(`shop make shop.db 300 && printf 'id,price\n1,5\n2,6\n' > prices.csv && ctlfile init && ctlfile set segment-size 20K &&
		ctlfile add shop.db && ctlfile add --kind csv --key id prices.csv && auditw --user ann -- shop load shop.db 40 &&
		printf 'id,price\n0,4\n1,50\n' > prices.csv && auditw --mark repriced --note cheaper &&
		auditw --user bob -- shop sql shop.db 'DELETE FROM orders WHERE id > 9; VACUUM;
			CREATE TABLE tag(name PRIMARY KEY, size AS (length(name)) STORED); INSERT INTO tag VALUES(1); ALTER TABLE tag RENAME TO label'`)
	var control fields
	if err := json.Unmarshal([]byte(s.sh("tail -n +2 .afterlook/control")), &control); err != nil {
		t.Fatal(err)
	}
	if head := s.checkChain(control["database"].(string)); head != control["head"].(fields)["hash"] {
		t.Errorf("the chain ends in %s, and the control file says %v", head, control["head"])
	}
	stored := s.unpack("cat .afterlook/trail/*.seg | zstd -dc")
	files := s.replayPages(stored)
	for _, area := range []string{"shop.db", "prices.csv"} {
		if live, err := os.ReadFile(s.path(area)); err != nil || !bytes.Equal(files[area], live) {
			t.Errorf("%s is not what the trail makes it: %v", area, err)
		}
	}
	stream := s.unpack("auditcat")
	stored = slices.DeleteFunc(stored, func(r fields) bool { return r["type"] == "state" })
	s.specified("stream.md", stream...)
	for _, r := range stream {
		delete(r, "cursor") // the trail does not store it
	}
	if end := len(stream) - 1; stream[0]["database"] != control["database"] || stream[end]["type"] != "end" || !reflect.DeepEqual(stream[1:end], stored) {
		t.Errorf("the stream's %d records are not the trail's %d between a header and an end", len(stream), len(stored))
	}
	s.specified("control.md", control, control["settings"].(fields), control["areas"].([]any)[1].(fields))
}

func (s site) specified(page string, objects ...fields) {
	text, err := os.ReadFile("../docs/formats/" + page)
	if err != nil {
		s.Fatal(err)
	}
	for _, object := range objects {
		for name := range object {
			if !bytes.Contains(text, []byte("`"+name+"`")) {
				s.Fatalf("%s does not specify the field %q", page, name)
			}
		}
	}
}

func (s site) unpack(line string) (records []fields) {
	rest, err := s.command(line).Output()
	for err == nil && len(rest) > 0 {
		var r fields
		r, rest, err = msgp.ReadMapStrIntfBytes(rest, nil)
		records = append(records, r)
	}
	if err != nil {
		s.Fatalf("%s: %v", line, err)
	}
	return records
}

// checkChain returns the last block's hash.
func (s site) checkChain(database string) string {
	le, previous := binary.LittleEndian, make([]byte, 140)
	segments, _ := filepath.Glob(s.path(".afterlook/trail/*.seg"))
	if len(segments) < 2 {
		s.Fatalf("want several segments, and found %v", segments)
	}
	for _, segment := range segments {
		data, err := os.ReadFile(segment)
		if err != nil || filepath.Base(segment) != fmt.Sprintf("%012d.seg", le.Uint64(data[32:])) {
			s.Fatalf("%s is not named for its first block: %v", segment, err)
		}
		for len(data) > 0 {
			header, payload := data[:140], data[140:140+le.Uint32(data[64:])]
			hash := sha256.Sum256(slices.Concat(header[:104], payload))
			for what, right := range map[string]bool{
				"start":    le.Uint32(header) == 0x184d2a5a && le.Uint32(header[4:]) == 132 && string(header[8:14]) == "AFTL\x01\x00",
				"CRC":      le.Uint32(header[136:]) == crc32.Checksum(header[:136], crc32.MakeTable(crc32.Castagnoli)),
				"hash":     bytes.Equal(header[104:136], hash[:]),
				"database": fmt.Sprintf("%x", header[16:32]) == database,
				"number":   le.Uint64(header[32:]) == le.Uint64(previous[32:])+1,
				"link":     bytes.Equal(header[72:104], previous[104:136]) && le.Uint64(header[40:]) == le.Uint64(previous[48:]),
			} {
				if !right {
					s.Fatalf("%s: block %d has the wrong %s", segment, le.Uint64(header[32:]), what)
				}
			}
			previous, data = header, data[140+len(payload):]
		}
	}
	return fmt.Sprintf("%x", previous[104:136])
}

// integer takes a number of any width.
func integer(value any) int {
	if n, ok := value.(uint64); ok {
		return int(n)
	}
	return int(value.(int64))
}

func resize(file []byte, size int) []byte {
	return append(file, make([]byte, max(size-len(file), 0))...)[:size]
}

// replayPages builds each area from nothing, and proves it at every commit.
func (s site) replayPages(records []fields) map[string][]byte {
	files := map[string][]byte{}
	var begin fields
	var file []byte
	var shift int // how far earlier splices have moved what follows them
	for _, r := range records {
		switch r["type"] {
		case "begin":
			begin, file, shift = r, files[r["area"].(string)], 0
		case "page":
			for _, run := range r["runs"].([]any) {
				at, before, after := integer(run.([]any)[0]), run.([]any)[1].([]byte), run.([]any)[2].([]byte)
				if begin["splice"] == true {
					file = slices.Replace(file, at+shift, at+shift+len(before), after...)
					shift += len(after) - len(before)
					continue
				}
				at += (integer(r["page"]) - 1) * integer(r["size"])
				after = resize(after, max(len(before), len(after)))
				file = resize(file, max(len(file), at+len(after)))
				copy(file[at:], after)
			}
		case "commit":
			state := r["new"].(fields)
			if file = resize(file, integer(state["size"])); areaChecksum(file) != state["sum"] {
				s.Fatalf("serial %d gives the checksum %s, not %s", r["serial"], areaChecksum(file), state["sum"])
			}
			files[begin["area"].(string)] = file
		}
	}
	return files
}

func areaChecksum(file []byte) string {
	const k = 0x9e3779b97f4a7c15
	var n, sum uint64
	for unit := range slices.Chunk(file, 512) {
		n++
		if len(bytes.Trim(unit, "\x00")) > 0 {
			high, low := bits.Mul64(xxh3.Hash(resize(unit, 512))^(n*k), k)
			sum += high ^ low
		}
	}
	return fmt.Sprintf("%016x", sum)
}

func TestTheExampleProgramsFeedApplylogAndReadTheTrail(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	if out, err := exec.Command("go", "build", "-trimpath", "-o", s.dir+"/", "../formats/examples/...").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	s.sh(`shop make shop.db 20 && shop sql shop.db "UPDATE orders SET status = 'packed'" && ctlfile init --store store shop.db`)
	s.sh("./feedapplylog 3 4 | applylog")
	for line, want := range map[string]int{"./feedapplylog 5 4 | applylog": 3, "./feedapplylog 5 six | applylog": 4} {
		if _, stderr, status := s.try(line); status != want {
			t.Errorf("%s: exit status %d, want %d\n%s", line, status, want, stderr)
		}
	}
	s.want(`shop sql shop.db "SELECT group_concat(id) FROM orders WHERE status = 'shipped'"`, "3,4")
	s.want("./readtrail .", strings.Join([]string{`1 "dispatch" update "orders" 3 ["status"]`, `1 "dispatch" update "orders" 4 ["status"]`}, "\n"))
}
