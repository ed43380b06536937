package flatfile

import (
	"strings"
	"testing"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/base/say"
	"afterlook/internal/flatfile/table"
)

const prices = "id,name,price\n1,Crème,2.50\n2,\"Tea, green\",3\n"

func TestSavingAnotherWayChangesNoRow(t *testing.T) {
	for name, saved := range map[string]string{
		"mark":           "\xef\xbb\xbf" + prices,
		"UTF-16":         inUTF16(prices),
		"unmarked":       inUTF16(prices)[2:],
		"code page":      strings.Replace(prices, "è", "\xe8", 1),
		"CRLF":           strings.ReplaceAll(prices, "\n", "\r\n"),
		"CR":             strings.ReplaceAll(prices, "\n", "\r"),
		"no last end":    strings.TrimSuffix(prices, "\n"),
		"semicolons":     "id;name;price\n1;Crème;2.50\n2;Tea, green;3\n",
		"sep line":       "sep=;\nid;name;price\n1;Crème;2.50\n2;Tea, green;3\n",
		"tabs in UTF-16": inUTF16("id\tname\tprice\r\n1\tCrème\t2.50\r\n2\tTea, green\t3\r\n"),
		"all quoted":     `"id","name","price"` + "\n" + `"1","Crème","2.50"` + "\n" + `"2","Tea, green","3"` + "\n",
		"padded":         "id, name, price\n1, Crème, 2.50\n2, \"Tea, green\", 3\n",
		"title":          "Price list,,\nExported,2026\n\n" + prices,
		"empty rows":     "id,name,price\n\n1,Crème,2.50\n  \n,,\n2,\"Tea, green\",3\n\n",
		"header case":    "ID ,Name,PRICE\n1,Crème,2.50\n2,\"Tea, green\",3\n",
		"sorted":         "id,name,price\n2,\"Tea, green\",3\n1,Crème,2.50\n",
		"columns moved":  "price,id,name\n2.50,1,Crème\n3,2,\"Tea, green\"\n",
		"last separator": "id,name,price,\n1,Crème,2.50,\n2,\"Tea, green\",3,\n",
	} {
		for _, spec := range []control.Spec{csvByID, csvNoKey} {
			if rows := append(rowsOf(t, spec, prices, saved), rowsOf(t, spec, saved, prices)...); len(rows) > 0 {
				t.Errorf("%s, key %v:\n%s", name, spec.Key, rows)
			}
		}
	}
}

func TestSavingFixedLinesAnotherWayChangesNoRow(t *testing.T) {
	const lines = "01a\n02b\n03c\n04d\n" // with CRLF, it is still a whole number of records
	for name, saved := range map[string]string{
		"mark":        "\xef\xbb\xbf" + lines,
		"UTF-16":      inUTF16(lines),
		"CRLF":        strings.ReplaceAll(lines, "\n", "\r\n"),
		"one CRLF":    strings.Replace(lines, "\n", "\r\n", 1),
		"no last end": strings.TrimSuffix(lines, "\n"),
		"empty lines": "\n01a\n \n02b\n03c\n04d\n\n\x1a",
	} {
		for _, spec := range []control.Spec{numbered, keyBytes} {
			if rows := append(rowsOf(t, spec, lines, saved), rowsOf(t, spec, saved, lines)...); len(rows) > 0 {
				t.Errorf("%s, key %v:\n%s", name, spec.Key, rows)
			}
		}
	}
}

func TestDiff(t *testing.T) {
	cyrillic, japanese := csvByID, jsonlByID
	cyrillic.Encoding, japanese.Encoding = "cp1251", "cp932"
	for _, c := range []struct {
		spec                control.Spec
		before, after, want string
	}{
		{csvByID, "id,v\n1,a\n2,b\n", "id,v\n3,\"x\r\n\"\"y\"\n2,c\n",
			`delete id="1",v="a" -> ` + "\n" + `insert -> id="3",v="x\r\n\"y"` + "\n" + `update id="2",v="b" -> id="2",v="c"`},
		{csvByID, "id,v\n1,a\n", "ID,V\n1,a \n", `update ID="1",V="a" -> ID="1",V="a "`},
		{csvByID, "id,v\n1,a\n", "id,v,w\n1,a,b\n", `update id="1",v="a" -> id="1",v="a",w="b"`},
		{csvByID, "id,a,b\n1,x,y\n", "id,b,a\n1,x,y\n", `update id="1",a="x",b="y" -> id="1",b="x",a="y"`},
		{csvByID, "", "id,v,v,\n1,5\" nail,\"a\" b,note\n", `insert -> id="1",v="5\" nail",v (2)="\"a\" b",(column 4)="note"`},
		{csvByID, "id,v\n1,a\n", "", `delete id="1",v="a" -> `},
		{cyrillic, "", "id,v\n1,\xe4\xe0\n", `insert -> id="1",v="да"`},
		{csvNoKey, "v,w\na,1\nb,1\na,1\n", "v,w\nb,1\na,1\nc,1\n", `delete v="a",w="1" -> ` + "\n" + `insert -> v="c",w="1"`},
		{csvByID, "id,v\n1,a\n", "id,v\n1,\"a\nb\"\n2,b\n\n1,c\n2,d\n", `gap: line 6: duplicate key id="1", which line 2 also has`},
		{csvByID, "id,v\n1,a\n1,a\n", "id,v\n1,a\n", `gap: before this change, line 3: duplicate key id="1", which line 2 also has`},
		{csvByID, "id,v\n", "id,v\n1,a\n2,\"b\n3,c\n", "gap: line 3: a quote opens here and is never closed"},
		{csvByID, "id,v\n", "id,v\n2,\"b\n3,\"c\"\n", "gap: line 2: a quote opens here and is not closed at the end of a field"},
		{csvByID, "id,v\n", "id,v\n1,a,b\n", "gap: line 2: the record has 3 fields, but the header has 2; quote any value that holds ','"},
		{csvByID, "id,v\n", "no,v\n1,a\n", "gap: line 1: the header lacks the key id; its columns are no, v"},
		{csvByID, "id,v\n", "id,v\n1," + strings.Repeat("x", table.MaxRecord+9), "gap: line 2: the record is longer than the limit of 8 MiB"},
		{jsonlByID, `{"id":1,"o":{"a":1.0,"b":"é"},"n":250}`, `{ "n":2.5e2, "o":{"b":"\u00e9", "a":1}, "id":1.0 }` + "\r\n", ""},
		{jsonlByID, `{"id":1,"n":0.10000000000000000001,"m":null}`, `{"id":1,"n":0.1}`,
			`update id=1,n={"json":"0.10000000000000000001"},m=null -> id=1,n=0.1`},
		{jsonlByID, `{"id":9007199254740993}`, `{"id":9007199254740992}`, "delete id=9007199254740993 -> \ninsert -> id=9007199254740992"},
		{japanese, "", "{\"id\":\"\x95\x5c\"}", `insert -> id="表"`},
		{jsonlByID, "", "{\"id\":1}\n\n{\"id\":", "gap: line 3: the line is not one JSON object: unexpected end of JSON input"},
		{jsonlByID, "", `{"no":1}`, "gap: line 1: the object lacks the key id; its members are no"},
		{numbered, "AAAABBBBCCCC", "XXXX", `delete record=3,data="CCCC" -> ` + "\n" + `delete record=2,data="BBBB" -> ` + "\n" +
			`update record=1,data="AAAA" -> record=1,data="XXXX"`},
		{keyBytes, "01aa02bb", "02bb01a\x00", `update 1-2="01",data="01aa" -> 1-2="01",data={"base64":"MDFhAA=="}`},
		{numbered, "", "AAAAB", "gap: record 2: the last record has only 1 of its 4 bytes"},
		{numbered, "AAAABBBB", "\xef\xbb\xbfAAAABBBB\r\n", ""},
		{numbered, "", "\xef\xbb\xbfA", `insert -> record=1,data="` + "\ufeff" + `A"`},
		{numbered, "", "AAAA\nBBBB\n", `insert -> record=1,data="AAAA"` + "\n" + `insert -> record=2,data="BBBB"`},
		{numbered, "AAA\nBBB\n", "AAA\nB\nB\n", `update record=2,data="BBB\n" -> record=2,data="B\nB\n"`},
		{numbered, "", "AAA\nBB\nCCC\n", "gap: line 2: the record has 2 bytes, but the others have 3"},
		{csvByID, "id,v\n1,\"a\nb\"\n", "id,v\r\n1,\"a\r\nb\"\r\n", ""},
		{csvNoKey, "id,v\n1,\"a\nb\"\n", "id,v\r1,\"a\rb\"\r", ""},
		{jsonlByID, `{"id":1,"a":[NaN,1.0],"b":"NaN"}`, `{"id":1,"a":[ NaN, 1 ],"b":-Infinity}`,
			`update id=1,a={"json":"[NaN,1]"},b="NaN" -> id=1,a={"json":"[NaN,1]"},b={"json":"-Infinity"}`},
		{jsonlByID, "", `{"id":1e-NaN1}`, "gap: line 1: the line is not one JSON object: invalid character '1' after object key:value pair"},
		{plain, "a", "b", ""},
	} {
		if got := rowsOf(t, c.spec, c.before, c.after).String(); got != c.want {
			t.Errorf("%.80q to %.80q:\ngot  %s\nwant %s", c.before, c.after, got, c.want)
		}
	}
}

func TestCheck(t *testing.T) {
	for _, c := range []struct {
		spec       control.Spec
		file, want string
	}{
		{csvByID, "ID,v\n1,a\n", "ID"},
		{csvByID, "", "id"},
		{jsonlByID, `{"Id":1}`, "Id"},
		{csvByID, "sku;v\n", "its columns are sku, v"},
		{csvByID, "PK\x03\x04", "workbook"},
		{jsonlByID, `{"sku":1}`, "its members are sku"},
		{control.Spec{Kind: record.Fixed}, "", "needs --length"},
		{control.Spec{Kind: record.Fixed, Length: 4, Key: []string{"3-5"}}, "", "within 1-4"},
		{control.Spec{Kind: record.File, Key: []string{"id"}}, "", "--key goes with"},
		{control.Spec{Kind: record.CSV, Length: 3}, "", "--length goes with"},
		{control.Spec{Kind: record.CSV, Encoding: "iso-2022-jp"}, "", "cannot read the encoding"},
	} {
		err := Check(say.Discard(), &c.spec, fileOf(c.file))
		if err == nil && strings.Join(c.spec.Key, ",") != c.want || err != nil && (len(c.want) < 3 || !strings.Contains(err.Error(), c.want)) {
			t.Errorf("%q: got key %v and %v, want %q", c.file, c.spec.Key, err, c.want)
		}
	}
}
