package flatfile

import (
	"strings"
	"testing"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/base/tally"
)

func with(spec control.Spec, change func(*control.Spec)) control.Spec {
	change(&spec)
	return spec
}

var (
	tsvByID    = with(csvByID, func(s *control.Spec) { s.Name = "p.tsv" })
	headerless = with(csvByID, func(s *control.Spec) { s.NoHeader, s.Key = true, []string{"1"} })
	cyrillic   = with(csvByID, func(s *control.Spec) { s.Encoding = "cp1251" })
	chinese    = with(csvByID, func(s *control.Spec) { s.Encoding = "gbk" })
)

func TestAChangeIsReadAsMeantOrTheGuessIsTold(t *testing.T) {
	const sorted = "a row stands above the header"
	for _, c := range []struct {
		spec                       control.Spec
		before, after, rows, guess string
	}{
		{csvByID, "id,n\n1,Crème\n", "id,n\n1,Crème\n2,Caf\xe9 \xe0\n", `insert -> id="2",n="Café à"`, "line 2 is read as UTF-8, and line 3 as windows-1252"},
		{csvByID, "id,n\n1,Caf\xe9\n2,\xe0\n", "id,n\n1,Caf\xe9\n2,\xe0\n3,Łódź\n", `insert -> id="3",n="Łódź"`, "mixes encodings"},
		{csvByID, "\ufeffid,n\n1,è\n", "\ufeffid,n\n1,è\n2,\xe9\n", `insert -> id="2",n="é"`, "mixes encodings"},
		{csvByID, "id,n\n", "id,n\n1,\x84Gru\xdf\x93\n", `insert -> id="1",n="„Gruß“"`, "run: ctlfile add --encoding PAGE p.csv"},
		{csvByID, "id,n\n1,\xe9\n", "id,n\n1,\xe8\n", `update id="1",n="é" -> id="1",n="è"`, ""},
		{jsonlByID, `{"id":"è"}` + "\n", `{"id":"è"}` + "\n{\"id\":\"\xe9\"}\n", `insert -> id="é"`, "mixes encodings"},
		{cyrillic, "id,n\n1,Чай\n", "id,n\n1,Чай\n2,\xd1\xee\xea\n3,\xc5\xb8\n", "insert -> id=\"2\",n=\"Сок\"\ninsert -> id=\"3\",n=\"Её\"", "mixes encodings"},
		{chinese, "id,n\n1,\xb2\xe8\n", "id,n\n1,\xb2\xe8\n2,\xd0\xa1\n", `insert -> id="2",n="小"`, ""},
		{csvByID, "", inUTF16("id\n1\n")[2:], `insert -> id="1"`, "read as UTF-16"},

		{csvByID, "id,n\n", "id,n\n" + inUTF16("1,a\r\n")[2:], "gap: line 2: this line is UTF-16, but the file is not; save the whole file in one encoding", ""},
		{csvByID, inUTF16("id,n\n"), inUTF16("id,n\n") + "1,a\n", "gap: line 2: the file is UTF-16, but this line is not; save the whole file in one encoding", ""},
		{csvByID, "id,n\n", "id,n\n1\x00,a\x00\n", `insert -> id="1\x00",n="a\x00"`, ""},
		{csvByID, "id,n\n", "id,n\n\ufeff1,a\n", "insert -> id=\"\ufeff1\",n=\"a\"", "line 2 starts with a byte order mark"},

		{csvByID, "id,n\n1,a\n2,b\n", "1,a\n2,b\nid,n\n", "gap: line 1: " + sorted, "line 1 is above the header"},
		{csvByID, "1,a\nid,n\nx,b\n", "id,n\n1,a\nx,b\n", "gap: before this change, line 1: " + sorted, ""},
		{csvNoKey, "id,n\n1,a\n2,b\n", "1,a\n2,b\nid,n\n", "gap: line 1: " + sorted, "--no-header"},
		{csvByID, "id,n\n1,a\n", "2,b\nid,n\n1,a\n", "", "line 1 is above the header"},
		{csvByID, "2,b\nid,n\n1,a\n", "id,n\n1,a\n", "", "fewer lines stand above"},
		{csvByID, "1\nid,n\n1,a\n", "1\nid,n\n", `delete id="1",n="a" -> `, ""},
		{headerless, "1,a\n2,b\n", "2,c\n1,a\n", `update 1="2",2="b" -> 1="2",2="c"`, ""},
		{headerless, "", "\ufeff7;x;\n", `insert -> 1="7",2="x",3=""`, ""},

		{csvNoKey, "", "id;Name, first;Price, EUR\n1;Lee, Ann;2,50\n", `insert -> id="1",Name, first="Lee, Ann",Price, EUR="2,50"`, "--separator ,"},
		{csvNoKey, "", "id;size (w,h,d)\n1;2,3,4\n", `insert -> id="1",size (w,h,d)="2,3,4"`, "--separator"},
		{csvNoKey, "", "id,a;b\n1,x\n", `insert -> id="1",a;b="x"`, ""},
		{with(csvNoKey, func(s *control.Spec) { s.Separator = "," }), "", "id,a;b\n1,x;y\n", `insert -> id="1",a;b="x;y"`, ""},

		{tsvByID, "id\tt\ty\n", "id\tt\ty\n1\t\"Al\t9\n\n2\t12\"\t8\n", "insert -> id=\"1\",t=\"\\\"Al\",y=\"9\"\ninsert -> id=\"2\",t=\"12\\\"\",y=\"8\"", ""},
		{tsvByID, "", inUTF16("id\tt\ty\r\n1\t\"a\tb\"\r\n2\tx\t\"c"), "insert -> id=\"1\",t=\"\\\"a\",y=\"b\\\"\"\ninsert -> id=\"2\",t=\"x\",y=\"\\\"c\"", ""},
		{tsvByID, "id\tt\n", "id\tt\n1\t\"a\nb\"\n2\t\"c\td\"\n", "insert -> id=\"1\",t=\"a\\nb\"\ninsert -> id=\"2\",t=\"c\\td\"", ""},
		{tsvByID, "id\tt\ty\n", "id\tt\ty\n1\t\"Al\n3\t12\"\t8\n", `insert -> id="1",t="Al\n3\t12",y="8"`, "--no-quotes"},
		{csvByID, "id,t\n", "id,t\n1,\"Al\n2\n3,x\n4,12\"\n", `insert -> id="1",t="Al\n2\n3,x\n4,12"`, "--no-quotes"},
		{csvByID, "id,t\n", "id,t\n1,\"1 High St\nLeeds, UK, EU\"\n", `insert -> id="1",t="1 High St\nLeeds, UK, EU"`, ""},
		{csvByID, "id,t\n", "id,t\n1,\"Al\n2,12\"\n", `insert -> id="1",t="Al\n2,12"`, "run: ctlfile add --no-quotes p.csv"},
		{with(csvByID, func(s *control.Spec) { s.NoQuotes = true }), "id,t\n2,12\"\n", "id,t\n1,\"Al\n2,12\"\n", `insert -> id="1",t="\"Al"`, ""},
	} {
		var rows logged
		var guesses string
		must(t, Compare(c.spec, fileOf(c.before), fileOf(c.after), Sink{Emit: rows.add, Guess: func(text string) { guesses += text + "\n" }}))
		got := rows.String()
		if strings.HasPrefix(c.rows, "gap") {
			got, _, _ = strings.Cut(got, ", or in its place")
		} else if !strings.Contains(guesses, c.guess) || c.guess == "" && guesses != "" {
			t.Errorf("%q: the guesses are %q, want %q", c.after, guesses, c.guess)
		}
		if got != c.rows {
			t.Errorf("%q:\ngot  %s\nwant %s", c.after, got, c.rows)
		}
	}
}

func TestAnUndoLeavesEachOtherRowAsItIsSpelt(t *testing.T) {
	for _, c := range []struct {
		spec                     control.Spec
		before, after, now, want string
	}{
		{csvByID, "id,n\n1,è\n2,a\n", "id,n\n1,è\n2,a\n3,\xe9\n", "id,n\n1,è\n2,b\n3,\xe9\n", "id,n\n1,è\n2,b\n"},
		{csvByID, "id,n,v\n1,è,\n2,\xe9,\xe0\n", "id,n,v\n1,è,\n2,\xe9,\n", "id,n,v\n1,èè,\n2,\xe9\xe9,\n", "id,n,v\n1,èè,\n2,\xe9\xe9,\xe0\n"},
		{csvByID, "id,n\n1,\xe8\n2,\xe9\n", "id,n\n1,\xe8\n", "id,n\n1,è\n", "id,n\n1,è\n2,é\n"},
		{csvByID, "id,n\n1,è\n2,é\n", "id,n\n1,è\n", "id,n\n1,\xe8\n", "id,n\n1,\xe8\n2,\xe9\n"},
		{csvByID, "id,n\n1,a\n2,b\n", "id,n\n2,b\n", "1,a\nid,n\n2,c\n", "!line 1 has it, above the header"},
		{tsvByID, "id\tt\ty\n1\t\"Al\t9\n2\tb\"\t8\n", "id\tt\ty\n1\t\"Al\t0\n2\tb\"\t8\n", "id\tt\ty\n1\t\"Al\t0\n2\tb\"\t7\n", "id\tt\ty\n1\t\"Al\t9\n2\tb\"\t7\n"},
		{headerless, "1;a\r\n2;b\r\n", "2;b\r\n", "2;c\r\n", "1;a\r\n2;c\r\n"},
		{headerless, "1;a\n2;b\n", "2;b\n", "", "1;a\n"},
		{headerless, "1,a\n2,b\n", "1,a,x\n2,b,y\n", "1,c,x\n2,b,y\n", "1,c\n2,b\n"},
	} {
		patch(t, c.spec, c.now, Options{Undo: true}, wholeOf(t, c.spec, c.before, c.after)).expect(t, c.want)
	}
}

func TestAnUpdateThatOnlyRereadARowIsPassedOver(t *testing.T) {
	row := func(n string) record.Row {
		return record.Row{{Name: "id", Value: record.TextValue("1")}, {Name: "n", Value: record.TextValue(n)}}
	}
	invented := &record.Record{Type: record.TypeRow, Op: record.Update, Key: row("")[:1], Before: row("è"), After: row("Ã¨"),
		Place: &record.Place{Before: []byte("1,è\n"), After: []byte("1,è\n")}}
	patch(t, csvByID, "id,n\n1,è\n", Options{Undo: true}, logged{invented}).expect(t, "id,n\n1,è\n")
}

func TestKeepLaterAndForceLeaveLaterWorkAlone(t *testing.T) {
	tx := wholeOf(t, csvByID, "id,n,at\n1,a,0\n2,b,0\n3,c,0\n", "id,n,at\n1,x,1\n2,x,1\n3,x,1\n")
	keep := Options{Undo: true, KeepLater: []string{"p.csv.AT"}}
	patch(t, csvByID, "id,n,at\n1,x,2\n2,x,1\n3,x,1\n", keep, tx).expect(t, "id,n,at\n1,a,2\n2,b,0\n3,c,0\n")
	patch(t, csvByID, "id,n,at\n1,y,2\n2,x,1\n3,x,1\n", keep, tx).expect(t, `!n is "y"`)
	patch(t, csvByID, "id,n,at\n1,y,2\n3,x,1\n", Options{Undo: true, OnConflict: tally.Force}, tx).expect(t, "id,n,at\n1,a,0\n3,c,0\n")
}

func TestAnUndoByRowsSaysThatItLeavesATitle(t *testing.T) {
	for after, warns := range map[string]bool{"June\nid,n\n1,z\n2,b\n": true, "id,n\n1,z\n2,b\n": true, "May\nid,n\n0,z\n2,b\n": false} {
		var said strings.Builder
		p := NewPatcher(say.To(&said), csvByID, fileOf(after+"3,c\n"), Options{Undo: true})
		for _, rec := range wholeOf(t, csvByID, "May\nid,n\n1,a\n2,b\n", after) {
			must(t, p.Add(rec))
		}
		_, err := p.Finish()
		p.Close()
		if err != nil || strings.Contains(said.String(), "title") != warns {
			t.Errorf("%q: %v, %q", after, err, &said)
		}
	}
}

func TestKeysAsTheyAreTyped(t *testing.T) {
	for _, c := range []struct{ file, typed, want string }{
		{"\"Name, first\",\"City, first\",n\nAnn,X,1\n", "name,first,n,City,first", "Name, first|n|City, first"},
		{"a,b,\"a,b\"\n1,2,3\n", "a,b", "a|b"},
		{"a,b,\"a,b\"\n1,2,3\n", `"a,b"`, "a,b"},
		{"id,n\n1,a\n", "1", "use --key id"},
		{"1,a\n2,b\n", "1", "add --no-header"},
		{"1,n\nx,a\n", `"1"`, "1"},
		{"2024,n\nx,a\n", "2024", "2024"},
	} {
		spec := with(csvByID, func(s *control.Spec) { s.Key = strings.Split(c.typed, ",") })
		err := Check(say.Discard(), &spec, fileOf(c.file))
		if got := strings.Join(spec.Key, "|"); err == nil && got != c.want || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("--key %s: got %q, %v; want %s", c.typed, got, err, c.want)
		}
	}
}
