package control

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"afterlook/formats/record"
	"afterlook/formats/trail"
)

var noon = time.Date(2026, 12, 21, 12, 0, 0, 0, time.UTC)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func sample() *Control {
	return &Control{
		Database: trail.ID{1}, Created: noon, Owner: "OWNER", Home: Home{"host", "/srv/shop", 7}, Store: "/backup", FirstBlock: 1,
		Areas: []Area{{
			Spec:  Spec{Name: "data/zoë.csv", Kind: record.CSV, Key: []string{"id"}},
			State: record.State{Size: 9, Sum: 1<<64 - 1}, Access: Access{0o640, 1, 2}, Status: Up, Checked: noon,
		}},
		Removed:  []Removal{{Name: "old.db"}, {Name: "gone.csv", Time: noon, Spec: &Spec{Kind: record.CSV}, Access: Access{Mode: 0o600}}},
		Archives: []Archive{{Location: "s3://bucket/shop", Recipients: []string{"age1"}}},
		Settings: DefaultSettings(),
	}
}

func encode(c *Control) []byte {
	data, err := c.Encode()
	check(err)
	return data
}

func TestTheFileRoundTrips(t *testing.T) {
	data := encode(sample())
	if got, err := Decode(bytes.NewReader(data)); err != nil || !reflect.DeepEqual(got, sample()) {
		t.Errorf("got %+v, %v", got, err)
	}
	line, body, _ := strings.Cut(string(data), "\n")
	if want := fmt.Sprintf("afterlook-control 1 %x", sha256.Sum256([]byte("afterlook-control 1\n"+body))); line != want {
		t.Errorf("the first line is %q, and the specification gives %q", line, want)
	}
}

func TestEveryDamagedByteIsDetected(t *testing.T) {
	whole := encode(sample())
	for at := range whole {
		variants := [][]byte{whole[:at], slices.Concat(whole[:at], whole[at+1:])}
		for bit := range 8 {
			variants = append(variants, slices.Concat(whole[:at], []byte{whole[at] ^ 1<<bit}, whole[at+1:]))
		}
		for _, data := range variants {
			if _, err := Decode(bytes.NewReader(data)); !errors.Is(err, record.ErrDamaged) {
				t.Fatalf("byte %d: %v", at, err)
			}
		}
	}
}

func TestDecodeRefuses(t *testing.T) {
	for data, want := range map[string]error{
		string(Seal(format, Version+1, []byte("{}"))):                        record.ErrUnsupported,
		string(Seal("afterlook-position", Version, []byte("{}"))):            record.ErrDamaged,
		string(Seal(format, Version, []byte(`{"areas":[{"name":"../x"}]}`))): record.ErrDamaged,
		string(Seal(format, Version, bytes.Repeat([]byte("["), 1<<20))):      record.ErrDamaged,
	} {
		if _, err := Decode(strings.NewReader(data)); !errors.Is(err, want) {
			t.Errorf("%.120q: got %v, want %v", data, err, want)
		}
	}
}

func TestAreaNames(t *testing.T) {
	for _, name := range []string{"shop.db", "a/b c/zoë.csv", "..a", "-", "a.afterlook", `a\b`} {
		if err := CheckName(name); err != nil {
			t.Error(err)
		}
	}
	for _, name := range []string{"", ".", "..", "/etc/x", "../x", "a/../x", "a//b", "./a", "a/", "a\x00", "caf\xe9.csv",
		".afterlook", ".afterlook/control", "a/.AfterLook-position"} {
		if !errors.Is(CheckName(name), record.ErrDamaged) {
			t.Errorf("%q is accepted", name)
		}
	}
}

func FuzzControl(f *testing.F) {
	_, body, _ := bytes.Cut(encode(sample()), []byte("\n"))
	f.Add(encode(sample()))
	f.Add(body)
	f.Add([]byte(`null`))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, file := range [][]byte{data, Seal(format, Version, data)} {
			c, err := Decode(bytes.NewReader(file))
			if errors.Is(err, record.ErrDamaged) || errors.Is(err, record.ErrUnsupported) {
				continue
			} else if err != nil {
				t.Fatalf("an error of no class: %v", err)
			}
			if first, err := c.Encode(); err == nil {
				if again, err := Decode(bytes.NewReader(first)); err != nil || !bytes.Equal(encode(again), first) {
					t.Fatalf("%s does not read back: %v", first, err)
				}
			}
		}
	})
}
