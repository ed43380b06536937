package flatfile

import (
	"strings"
	"testing"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/tally"
)

var undo = Options{Undo: true}

// Each case is a file, then Bob's version, then Carol's, then what undoing Bob alone gives.
func TestUndoKeepsLaterWork(t *testing.T) {
	long := strings.Repeat("filler filler filler\n", 9)
	for name, c := range map[string]struct {
		spec                    control.Spec
		first, bob, carol, want string
	}{
		"other column":  {csvByID, "id,a,b\n1,\"x\",y\n", "id,a,b\n1,X,y\n", "id,a,b\n1,X, Y \n", "id,a,b\n1,\"x\", Y \n"},
		"same column":   {csvByID, "id,a\n1,x\n", "id,a\n1,y\n", "id,a\n1,z\n", `!id="1": a is "z", but the change expects "y"`},
		"place":         {csvByID, "id,a\n1,x\n\n2,\"y\"\n\n3,z\n", "id,a\n1,x\n\n\n3,z\n", "id,a\n0,w\n1,x\n\n\n3,z\n", "id,a\n0,w\n1,x\n\n2,\"y\"\n\n3,z\n"},
		"prev is gone":  {csvByID, "id\n1\n2\n3\n4\n5\n", "id\n1\n2\n4\n5\n", "id\n1\n4\n5\n", "id\n1\n3\n4\n5\n"},
		"key reused":    {csvByID, "id,a\n1,x\n", "id,a\n", "id,a\n1,z\n", "!exists already"},
		"no last end":   {csvByID, "id,a\n1,x", "id,a\n1,x\n2,y", "id,a\n1,z\n2,y", "id,a\n1,z"},
		"ended since":   {csvByID, "id,a\r\n1,x\r\n2,y", "id,a\r\n1,x", "id,a\r\n1,x\r\n3,z", "id,a\r\n1,x\r\n2,y\r\n3,z"},
		"saved anew":    {csvByID, "id,a\n1,é;\n2,y\n", "id,a\n2,Y\n", inUTF16("A;ID\r\nY;2\r\n"), inUTF16("A;ID\r\n\"é;\";1\r\ny;2\r\n")},
		"quoted since":  {csvByID, "id,a\n1,x\n", "id,a\n1,y\n", "id,a\n\"1\",\"y\"\n", "id,a\n\"1\",\"x\"\n"},
		"last accent":   {csvByID, "id,a\n1,\xe8\n2,y\n", "id,a\n2,y\n", "id,a\n2,z\n", "id,a\n1,\xe8\n2,z\n"},
		"cannot hold":   {csvByID, "id,a\n1,да\n2,é\n", "id,a\n2,é\n", "id,a\n2,\xe9\n", "!cannot hold 'д'"},
		"column gone":   {csvByID, "id,a,b\n1,x,p\n2,y,q\n", "id,b\n1,p\n2,q\n", "id,b\n1,P\n2,q\n3,r\n", "id,a,b\n1,x,P\n2,y,q\n3,,r\n"},
		"column new":    {csvByID, "id,b\n1,p\n", "id,a,b\n1,x,p\n", "id,a,b\n1,x,P\n2,,q\n", "id,b\n1,P\n2,q\n"},
		"column in use": {csvByID, "id,b\n1,p\n", "id,a,b\n1,x,p\n", "id,a,b\n1,x,p\n2,y,q\n", "!would be lost with the column"},
		"renamed":       {csvByID, "id,a,b\n1,x,p\n", "id,z,b\n1,x,p\n", "id,z,b\n1,x,P\n", "id,a,b\n1,x,P\n"},
		"column since":  {csvByID, "id,a\n1,x\n2,y\n", "id,a\n2,y\n", "id,b,a\n2,q,y\n", "id,b,a\n1,,x\n2,q,y\n"},
		"emptied":       {csvByID, "id;a\r\n1;x\r\n", "", "\r\n", "\r\nid;a\r\n1;x\r\n"},
		"only sorted":   {csvByID, "id\n1\n2\n", "id\n2\n1\n", "id\n2\n1\n", "id\n1\n2\n"},
		"now broken":    {csvByID, "id,a\n1,x\n", "id,a\n1,y\n", "id,a\n1,y\n1,y\n", "!several records"},
		"gap":           {csvByID, "id\n1\n2\n", "id\n1\n2\n1\n", "id\n1\n2\n1\n3\n", "id\n1\n2\n3\n"},
		"alike":         {csvNoKey, "a,b\n1,x\n2,y\n", "a,b\n1,x\n2,y\n1,x\n", "a,b\n1,x\n2,y\n1,x\n3,z\n", "a,b\n1,x\n2,y\n3,z\n"},
		"member": {jsonlByID, `{"id": 1, "a": 1.50, "b": 2}`, `{"id": 1, "b": 2, "c": null}`, `{"id": 1, "b": [3 ], "c": null}`,
			`{"id": 1, "a": 1.50, "b": [3 ]}`},
		"numbered":         {numbered, "AAAABBBB", "AAAAXXXXCCCCDDDD", "aaaaXXXXCCCCDDDD", "aaaaBBBB"},
		"renumbered":       {numbered, "AAAA", "AAAABBBB", "AAAABBBBCCCC", "!would renumber"},
		"lines saved anew": {keyBytes, "01a\n02b\n03c\n", "01A\n03c\n", "\xef\xbb\xbf01A\r\n03C", "\xef\xbb\xbf01a\r\n02b\r\n03C"},
		"lines numbered":   {numbered, "AAA\r\nBBB\r\n\r\n", "AAA\r\n\r\n", "aaa\r\n\r\n", "aaa\r\nBBB\r\n\r\n"},
		"editor's end":     {numbered, "AAAABBBBCCCC", "AAAABBBB", "aaaaBBBB\n", "aaaaBBBBCCCC\n"},
		"NaN":              {jsonlByID, `{"id":1,"a":NaN,"b":[1, -Infinity]}`, `{"id":1,"a":1}`, `{"id":1,"a":1,"c":2}`, `{"id":1,"a":NaN,"c":2,"b":[1, -Infinity]}`},
		"key bytes":        {keyBytes, "01aa02bb03cc", "01aa03cc", "00zz01aa03cc", "00zz01aa02bb03cc"},

		"other line":   {plain, "one\ntwo\nthree\n", "one\n2\nthree\n", "one\n2\nTHREE!\n", "one\ntwo\nTHREE!\n"},
		"both sides":   {plain, "one\ntwo\nthree\n", "one\nTWO\nthree\n", "ONE\nTWO\nTHREE\n", "ONE\ntwo\nTHREE\n"},
		"appended":     {plain, "one\n", "one\ntwo\n", "one\ntwo\nthree\n", "one\nthree\n"},
		"next line":    {plain, "one\nthree\n", "one\ntwo\nthree\n", "one\ntwo\n3\n", "one\n3\n"},
		"same word":    {plain, "price=10\n", "price=12\n", "price=52\n", "!have been changed or moved"},
		"shifted":      {plain, long + "a\n" + long, long + "b\n" + long, "top\n" + long + "b\n" + long, "top\n" + long + "a\n" + long},
		"shifted back": {plain, "one\ntwo\nthree\n", "one\ntwo\n3\n", "two\n3\n", "two\nthree\n"},
		"shifted between": {plain, "a\n" + long + "m\n" + long + "z\n", "A\n" + long + "m\n" + long + "Z\n",
			"A\n" + long + "more\n" + long + "Z\n", "a\n" + long + "more\n" + long + "z\n"},
		"shifted twice": {plain, long + "a\n" + long, long + "b\n" + long, "top\n" + long + "b\n" + long + "end\n", "!have been changed or moved"},
		"lines joined":  {plain, "item 0 = 46\nitem 1 = 0\n", "item 0 = 0\n", "item 0 = 46\nitem 1 = 4\n", "!have been changed or moved"},
		"word grew":     {plain, "12\n", "13\n", "113\n", "!have been changed or moved"},
		"line grew":     {plain, "one\nx=12\n", "one\nx=13\n", "one\nmax=13\n", "!have been changed or moved"},
		"binary moved":  {plain, "\x00\nabcdefghij", "\x00\nAbcdefghij", "\x00\x00\nAbcdefghij", "!have been changed or moved"},
		"delete moved":  {plain, long + "a\nz\n", long + "z\n", "filler filler filler\n" + long + "z\n", "!cannot be told"},
		"binary tail":   {plain, "\x00\x01", "\x00\x01\x02\x03", "\x00\x01\x02\x03\x04", "!would move"},
	} {
		t.Run(name, func(t *testing.T) {
			patch(t, c.spec, c.carol, undo, wholeOf(t, c.spec, c.first, c.bob)).expect(t, c.want)
		})
	}
}

func TestHandWrittenRows(t *testing.T) {
	const shop = "id;name;price\r\n1;Cr\xe8me;2.50\r\n\r\n"
	for name, c := range map[string]struct {
		spec       control.Spec
		file, want string
		rows       []string
	}{
		"some columns": {csvByID, shop, "id;name;price\r\n1;\"a;\xe9\";2.50\r\n\r\n",
			[]string{`"op":"update","key":{"ID":1},"before":{"price":2.5},"after":{"Name":"a;é"}`}},
		"wrong value":  {csvByID, shop, `!price is "2.50"`, []string{`"op":"update","key":{"id":1},"before":{"price":2},"after":{"price":3}`}},
		"no column":    {csvByID, shop, `!no column "cost"`, []string{`"op":"update","key":{"id":1},"after":{"cost":3}`}},
		"no character": {csvByID, shop, "!cannot hold '✓'", []string{`"op":"insert","after":{"id":2,"name":"✓"}`}},
		"wider key":    {csvByID, shop, `!"key" says "Tea"`, []string{`"op":"delete","key":{"id":1,"name":"Tea"}`}},
		"two keys":     {csvByID, shop, `!"key" says`, []string{`"op":"insert","key":{"id":3},"after":{"id":2}`}},
		"one key often": {csvByID, shop, "id;name;price\r\n3;Jam;\r\n\r\n", []string{
			`"op":"insert","key":{"id":2},"after":{"name":"Tea"}`, `"op":"delete","key":{"id":1}`,
			`"op":"update","key":{"id":2},"after":{"id":3}`, `"op":"update","key":{"id":3},"before":{"name":"Tea"},"after":{"name":"Jam"}`}},
		"key taken": {csvByID, "id\n1\n2\n", "!exists already", []string{`"op":"update","key":{"id":1},"after":{"id":2}`}},
		"first row": {csvByID, "", "id,v\n1,\n", []string{`"op":"insert","after":{"id":1,"v":null}`}},
		"quoting":   {csvByID, "id,v\n1,\"a\"\n", "id,v\n1,\"a\"\n2,\"b\"\n", []string{`"op":"insert","after":{"id":2,"v":"b"}`}},
		"json": {jsonlByID, `{"id": 1, "a": 1}` + "\n", `{"id": 1, "a": 1, "t": [true]}` + "\n" + `{"id": "x", "n": 1.0}` + "\n", []string{
			`"op":"update","key":{"id":1},"before":{"a":1},"after":{"t":[true]}`, `"op":"insert","after":{"id":"x","n":1.0}`}},
		"next number": {numbered, "AAAA", "AAAACCCC", []string{`"op":"insert","after":{"data":"BBBB"}`,
			`"op":"update","key":{"record":2},"after":{"data":"CCCC"}`}},
		"short": {numbered, "AAAA", "!must have 4", []string{`"op":"insert","after":{"data":"B"}`}},
	} {
		t.Run(name, func(t *testing.T) { patch(t, c.spec, c.file, Options{}, byHand(t, c.rows...)).expect(t, c.want) })
	}
}

func TestHandWrittenRowsAreUndoneLastFirst(t *testing.T) {
	tx := byHand(t, `"op":"insert","after":{"id":2,"v":"a"}`, `"op":"update","key":{"id":2},"before":{"id":2,"v":"a"},"after":{"id":3,"v":"b"}`)
	patch(t, csvByID, "id,v\n1,x\n3,b\n", undo, tx).expect(t, "id,v\n1,x\n")
}

func TestPolicies(t *testing.T) {
	tx := rowsOf(t, csvByID, "id,v\n1,a\n2,b\n3,c\n", "id,v\n1,A\n2,B\n3,C\n")
	const now = "id,v\n1,A\n2,later\n"
	for policy, want := range map[tally.Policy]patched{
		tally.Stop:  {Result: Result{Applied: tally.Counts{Updates: 1}, Stopped: true}, file: now},
		tally.Skip:  {Result: Result{Applied: tally.Counts{Updates: 1}, Skipped: tally.Counts{Updates: 2}, Changed: true}, file: "id,v\n1,a\n2,later\n"},
		tally.Force: {Result: Result{Applied: tally.Counts{Updates: 2}, Skipped: tally.Counts{Updates: 1}, Changed: true}, file: "id,v\n1,a\n2,b\n"},
	} {
		want.Conflicts.Updates = 2
		if got := patch(t, csvByID, now, Options{Undo: true, OnConflict: policy}, tx); got.Result != want.Result || got.file != want.file {
			t.Errorf("%s: got %+v, want %+v", policy, got, want)
		}
	}
}

func TestForceCannotSetAColumnThatIsGone(t *testing.T) {
	tx := rowsOf(t, csvByID, "id,v\n1,a\n", "id,v\n1,b\n")
	patch(t, csvByID, "id,w\n1,b\n", Options{Undo: true, OnConflict: tally.Force}, tx).expect(t, `!no column "v"; it has id, w`)
}

func TestGapWithoutPagesStops(t *testing.T) {
	patch(t, csvByID, "id\n1\n1\n", Options{Undo: true, OnConflict: tally.Force}, rowsOf(t, csvByID, "id\n1\n", "id\n1\n1\n")).expect(t, "!duplicate key")
}

func TestMissingPageRecordIsCaught(t *testing.T) {
	filler := strings.Repeat("0123456789", 30)
	tx := wholeOf(t, plain, "a"+filler+"b", "A"+filler+"B")
	if _, err := tryPatch(plain, "A"+filler+"B", undo, batchSize, append(tx[:1], tx[2:]...)); err == nil {
		t.Error("half of a transaction was undone")
	}
}

func TestPageRecords(t *testing.T) {
	paged := func(before, after string, runs ...record.Run) logged {
		tx := wholeOf(t, plain, before, after)
		tx[0].Splice = false
		return logged{tx[0], {Type: record.TypePage, Page: 1, PageSize: 512, Runs: runs}, tx[len(tx)-1]}
	}
	inPlace := paged("abcdef", "abXYef", record.Run{Offset: 2, Old: []byte("cd"), New: []byte("XY")})
	patch(t, plain, "AbXYef", undo, inPlace).expect(t, "Abcdef")
	patch(t, plain, "abXYefg", undo, inPlace).expect(t, "abcdefg")
	patch(t, plain, "-abXYef", undo, inPlace).expect(t, "!changed or moved")
	patch(t, plain, "abXYXYef", undo, inPlace).expect(t, "!cannot be told")
	patch(t, plain, "ab\ncd\nef\n", undo, paged("ab\n", "ab\ncd\n", record.Run{Offset: 3, New: []byte("cd\n")})).expect(t, "ab\nef\n")
	cut := paged("abc\x00", "a", record.Run{Offset: 1, Old: []byte("bc")})
	patch(t, plain, "A", undo, cut).expect(t, "Abc\x00")
	patch(t, plain, "Abc\x00", Options{}, cut).expect(t, "A")
	patch(t, plain, "ab", undo, cut).expect(t, "!needs it to have 1")
}
