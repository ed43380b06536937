// Package script holds a whole stream in scratch space, to be read area by area and in either direction.
package script

import (
	"cmp"
	"encoding/hex"
	"maps"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/internal/apply/sqlrows"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/scratch"
	"afterlook/internal/stream"
)

const (
	// A record's tag is the number of its area, from 1, or 0 for a begin that names none. A commit's
	// is that of its transaction's one area, or 0 if it has several, and above that flags for what the transaction holds.
	maxAreas  = 1<<20 - 1
	hasRows   = 1 << 20
	hasSchema = 1 << 21
	// maxRanges bounds an area's index. Past it, a range also spans other areas' transactions.
	maxRanges = 1024
)

// Script is a stream that has been read through its end.
type Script struct {
	Header record.Header
	// End is the serial at which the stream's producer stopped.
	End uint64
	// Written means that a person or a program wrote the records, rather than one of the tools.
	Written bool
	// Descending means that the newest transaction comes first.
	Descending bool
	// First is the begin of the first transaction.
	First record.Record
	// Oldest is the lowest serial.
	Oldest uint64
	// Unknown is the first type of record that this version does not know, and has left out.
	Unknown record.Type
	// Label gathers what the transactions say of themselves: the last value given of each field.
	Label record.Label
	// SeveralUsers means that the transactions do not all name the same user.
	SeveralUsers bool
	// Observe, if it is set, sees each record that is added, also those that the script leaves out.
	Observe func(record.Raw) error

	areas    map[string]*Area
	units    scratch.Units
	digest   *xxh3.Hasher
	number   int64 // of the open transaction, from 1
	begin    record.Record
	page     record.Record
	touched  []*Area
	largest  int    // record
	holds    uint64 // flags for the open transaction
	previous uint64 // serial
	up, down bool   // a serial was no lower, or no higher, than the one before
}

// Area is the part of a script that is about one area.
type Area struct {
	Name string
	// Rows is the number of its row records.
	Rows int64
	// Size is the bytes of its records. OnRead, if it is set, is told those of each record that a transaction passes on.
	Size   int64
	OnRead func(bytes int64)

	script    *Script
	index     uint64
	ranges    [][2]int64 // of transactions, by their place in the script
	touchedIn int64
}

// New starts a script. The header is nil for a stream without one.
func New(header *record.Header) *Script {
	s := &Script{areas: map[string]*Area{}, digest: xxh3.New()}
	if header != nil {
		s.Header, s.Descending = *header, header.Reverse
	}
	return s
}

// Read adds the rest of a stream.
func (s *Script) Read(r *record.Reader) error {
	if err := stream.Each(r, s.Add); err != nil {
		return err
	}
	if r.End != nil {
		s.End = r.End.Serial
	}
	if s.Written || s.Header.Source == record.FromDump {
		return nil
	}
	if s.up && s.down {
		return fault.Damagedf("the stream's serials are out of order, or repeat; produce it again")
	}
	s.Descending = s.down || s.Descending && !s.up
	return nil
}

// Close frees the scratch space.
func (s *Script) Close() {
	s.units.Reset()
	s.units = scratch.Units{} // and its buffers
}

// Logged reports whether its transactions are from a trail, as far as the stream tells.
func (s *Script) Logged() bool {
	return !s.Written && (s.Header.Source == record.FromTrail || s.Header.Source == "")
}

// Digest tells this stream's changes from any other's.
func (s *Script) Digest() string { return hex.EncodeToString(s.digest.Sum(nil)) }

// Transactions is how many there are.
func (s *Script) Transactions() int64 { return s.number }

// Areas lists the areas that the script touches, by name.
func (s *Script) Areas() []*Area {
	return slices.SortedFunc(maps.Values(s.areas), func(a, b *Area) int { return strings.Compare(a.Name, b.Name) })
}

// Area returns the part about one area, or nil.
func (s *Script) Area(name string) *Area { return s.areas[name] }

// Add takes the next record of a stream whose framing is known to be sound.
func (s *Script) Add(raw record.Raw) error {
	if s.Observe != nil {
		if err := s.Observe(raw); err != nil {
			return err
		}
	}
	switch t := raw.Type(); {
	case t == record.TypeBegin:
		return s.addBegin(raw)
	case t == record.TypeCommit:
		return s.addCommit(raw)
	case !t.IsChange() && !slices.Contains([]record.Type{record.TypeMark, record.TypeRun, record.TypeNote}, t):
		s.Unknown = cmp.Or(s.Unknown, t)
		return nil
	case !t.IsChange(), t == record.TypePage && s.begin.Kind == record.SQLite && !s.changesHeader(raw):
		return nil
	default:
		name := raw.Text("area")
		if len(name) == 0 {
			name = []byte(s.begin.Area)
		}
		if len(name) == 0 {
			return fault.Damagedf(`a %s record has no "area"; name its file by the path from the root, as ctlfile status does`, t)
		}
		a, err := s.touch(name)
		if err != nil {
			return err
		}
		if t == record.TypeRow {
			a.Rows++
		}
		a.Size += int64(len(raw))
		s.holds |= flagFor(t)
		return s.append(a.index, raw)
	}
}

// changesHeader reports whether a database's page record says anything that its rows do not.
func (s *Script) changesHeader(raw record.Raw) bool {
	return raw.Number("page") == 1 && (raw.Decode(&s.page) != nil || sqlrows.HeaderChange(&s.page) != "")
}

func (s *Script) append(area uint64, raw record.Raw) error {
	s.largest = max(s.largest, len(raw))
	_, _ = s.digest.Write(raw) // a hash does not fail
	return s.units.Add(area, raw)
}

func (s *Script) addBegin(raw record.Raw) error {
	b := &s.begin
	if err := raw.Decode(b); err != nil {
		return err
	}
	if s.number++; s.number == 1 {
		s.First = record.Record{Serial: b.Serial, Time: b.Time, Area: b.Area}
		s.Oldest = b.Serial
	} else {
		s.up, s.down = s.up || b.Serial >= s.previous, s.down || b.Serial <= s.previous
	}
	s.Oldest, s.previous, s.touched = min(s.Oldest, b.Serial), b.Serial, s.touched[:0]
	s.Written = s.Written || s.Header.Source == "" && (b.Serial == 0 || b.Kind == "")
	l := &s.Label
	s.SeveralUsers = s.SeveralUsers || l.User != "" && b.User != "" && l.User != b.User
	*l = record.Label{User: cmp.Or(b.User, l.User), Program: cmp.Or(b.Program, l.Program), Note: cmp.Or(b.Note, l.Note), Restart: cmp.Or(b.Restart, l.Restart)}
	if b.Area == "" {
		return s.append(0, raw)
	}
	a, err := s.touch([]byte(b.Area))
	if err != nil {
		return err
	}
	return s.append(a.index, raw)
}

func (s *Script) touch(name []byte) (*Area, error) {
	a := s.areas[string(name)]
	if a == nil {
		if err := control.CheckName(string(name)); err != nil {
			return nil, err
		}
		if len(s.areas) == maxAreas {
			return nil, fault.Damagedf("the stream names more than %d areas; apply it in parts, with auditfilter --area", maxAreas)
		}
		a = &Area{Name: string(name), script: s, index: uint64(len(s.areas)) + 1}
		s.areas[a.Name] = a
	}
	if a.touchedIn != s.number {
		a.touchedIn, s.touched = s.number, append(s.touched, a)
	}
	return a, nil
}

func (s *Script) addCommit(raw record.Raw) error {
	if restart := raw.Text("restart"); len(restart) > 0 {
		s.Label.Restart = string(restart)
	}
	tag := s.holds
	if len(s.touched) == 1 {
		tag |= s.touched[0].index
	}
	s.holds = 0
	if err := s.append(tag, raw); err != nil {
		return err
	}
	for _, a := range s.touched {
		if n := len(a.ranges); n > 0 && (a.ranges[n-1][1] == s.number-1 || n == maxRanges) {
			a.ranges[n-1][1] = s.number
		} else {
			a.ranges = append(a.ranges, [2]int64{s.number - 1, s.number})
		}
	}
	return nil
}
