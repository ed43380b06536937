package record

import (
	"fmt"
	"strconv"
	"time"
)

// Version is the stream format that this package writes.
const Version = 1

// Type says what a record is. Readers skip types that they do not know.
type Type string

// The record types. Page, row, schema and gap records stand between a begin and its commit.
const (
	TypeHeader Type = "header"
	TypeEnd    Type = "end"
	TypeBegin  Type = "begin"
	TypeCommit Type = "commit"
	TypePage   Type = "page"
	TypeRow    Type = "row"
	TypeSchema Type = "schema"
	TypeGap    Type = "gap"
	TypeMark   Type = "mark"
	TypeRun    Type = "run"
	TypeNote   Type = "note"
	TypeState  Type = "state" // only in the trail: a copy of the control file
)

// IsChange reports whether records of this type belong inside a transaction.
func (t Type) IsChange() bool {
	return t == TypePage || t == TypeRow || t == TypeSchema || t == TypeGap
}

// Op is what a record did.
type Op string

// The operations, by the type of record that carries them.
const (
	Insert Op = "insert" // row
	Update Op = "update"
	Delete Op = "delete"

	Create Op = "create" // schema
	Alter  Op = "alter"
	Drop   Op = "drop"

	Add     Op = "add"     // begin: a new area's contents, as pages alone
	Restore Op = "restore" // begin: a restore in place

	Start  Op = "start" // run
	Finish Op = "finish"
)

// Attribution says how a transaction's user is known.
type Attribution string

// The attributions, from most to least certain.
const (
	ByContext Attribution = "context"
	ByRun     Attribution = "run"
	Shared    Attribution = "shared"
	Unknown   Attribution = "none"
)

// Kind is how an area's bytes are understood.
type Kind string

// The kinds of area.
const (
	SQLite Kind = "sqlite"
	File   Kind = "file"
	CSV    Kind = "csv"
	JSONL  Kind = "jsonl"
	Fixed  Kind = "fixed"
)

// Label says who made a transaction, and why.
type Label struct {
	User        string
	Program     string
	Note        string
	Restart     string // where a batch job would resume
	Run         uint64
	Attribution Attribution
	Undoes      []Span // the transactions that this one takes back

	Process *Process `json:",omitempty"` // nil unless proved
	Action  Action   `json:",omitempty"` // what applylog did, if it made the transaction
	Replays []Span   `json:",omitempty"` // the transactions that this one makes again
	Part    string   `json:",omitempty"` // the filter, if only some of their rows were undone or replayed
}

// Action is what applylog did with a stream.
type Action string

// The actions.
const (
	Undo   Action = "undo"
	Replay Action = "replay"
	Patch  Action = "patch"
)

// Span is the serials from First to Last, both included.
type Span struct {
	First uint64 `json:"first"`
	Last  uint64 `json:"last"`
}

// Contains reports whether serial is in the span.
func (s Span) Contains(serial uint64) bool { return s.First <= serial && serial <= s.Last }

func (s Span) String() string {
	if s.First == s.Last {
		return strconv.FormatUint(s.First, 10)
	}
	return fmt.Sprintf("%d-%d", s.First, s.Last)
}

// Run is a stretch of changed bytes. In a page, Old and New are equally long,
// except that an empty one stands for as many zeros as the other has bytes.
// In a splice they are literal, and their lengths may differ.
type Run struct {
	Offset   int64 // from the page's start; in a splice, from the start of the file as it was
	Old, New []byte
}

// Len is the number of bytes of a page that the run covers.
func (r Run) Len() int { return max(len(r.Old), len(r.New)) }

// Place is where and how a record file spelt a row, so that it can be put back exactly.
type Place struct {
	Index         int64  // records before this one: in the old file for a delete, else in the new
	Prev          Row    // key of the record before it; nil for the first
	Blank         int64  // empty lines between that record and this one
	Before, After []byte // the record's bytes
}

// Record is any record, decoded. Each type uses the fields marked for it.
type Record struct {
	Type   Type
	Serial uint64 // in a mark, run, note or end: the last transaction before it
	Time   time.Time
	Area   string
	Op     Op
	Label  // begin, run, note; a row repeats User

	Kind   Kind      // begin
	Merged bool      // begin: commits that could not be told apart
	Since  time.Time // begin: the start of a merged interval
	Splice bool      // begin: its page records are splices
	Old    *State    // begin: the area before
	New    *State    // commit: the area after
	Cursor string    // commit, in a stream: a point that only this history holds

	Table         string   // row, schema, gap
	Key           Row      // row
	Before, After Row      // row; nil when absent
	Rowid         *int64   // row: the rowid, where the key is something else
	OldRowid      *int64   // row: an update's earlier rowid, if the row moved
	Place         *Place   // row of a record file
	Omitted       []string // row: columns whose values were left out on purpose
	Generated     []string // row: columns of the images that SQLite computes, which no statement may set

	Name       string   // schema: the object, by its later name; mark
	Object     string   // schema: table, index, view or trigger
	OldName    string   // schema: the earlier name of a renamed table
	BeforeSQL  string   // schema; empty when absent
	AfterSQL   string   // schema
	OldColumns []string // schema: a table's columns before
	NewColumns []string // schema: and after

	Rebuilt     bool     // schema: the table was made anew, so its columns are matched by name and not by place
	RenamedFrom []string // schema: the columns that a rebuild renamed
	RenamedTo   []string // schema: and their new names, in the same order
	Attached    []string // schema: the indexes and triggers that a rebuild made again as they were

	Page     int64 // page: counted from 1; 0 in a splice
	PageSize int   // page
	Runs     []Run // page

	Reason string // gap
	Status *int   // run that finished: its exit status
	Data   string // state

	Header *Header // header

	extra  []byte // encoded fields that this version does not know
	nExtra int
}

// UnknownFields names the decoded fields that this version does not know.
func (r *Record) UnknownFields() (names []string) {
	for c := (cursor{b: r.extra}); len(c.b) > 0 && c.err == nil; c.skip() {
		names = append(names, string(c.text()))
	}
	return names
}

// PageOffset is where a page record's page starts in its file.
func (r *Record) PageOffset() int64 { return (r.Page - 1) * int64(r.PageSize) }

// Source is what a stream was read from.
type Source string

// The sources. Hand-written streams have none.
const (
	FromTrail Source = "trail"
	FromDump  Source = "dump"
	FromWAL   Source = "wal"
)

// Header opens a stream and says what it holds.
type Header struct {
	Database  string
	Source    Source
	Pages     bool
	Rows      bool
	Reverse   bool     // newest transaction first; the records inside each keep their order
	Follow    bool     // it runs until its producer is stopped
	Since     uint64   // it holds what came after this serial
	Until     *uint64  // and up to this one; nil when the end was not asked for
	Bounded   bool     // the user asked for a start or an end
	Areas     []string // the only areas that it holds; nil for all
	Selective bool     // cut by more than area, start and end, so not to be applied by pages
	Filters   []string // each filter, as it was typed
	Cuts      []string // one for each filter that may have dropped or altered rows inside a transaction; equal ones select alike
	Inverted  bool     // a filter kept what its flags did not match
	Net       uint64   // if each row's changes were folded into one, the first serial that was folded
	Probe     int64    // ExactProbe, if the stream has been JSON and no tool rounded its numbers

	extra  []byte
	nExtra int
}

// ExactProbe is the first integer that a double cannot hold.
const ExactProbe = 1<<53 + 1

// Rounded reports whether the stream has been through a tool that holds numbers as doubles.
func (h *Header) Rounded() bool { return h.Probe != 0 && h.Probe != ExactProbe }

// timeLayout has a fixed width, so that times sort as text.
const timeLayout = "2006-01-02T15:04:05.000Z"

// FormatTime spells a time as records do: in UTC, to the millisecond.
func FormatTime(t time.Time) string { return t.UTC().Format(timeLayout) }
