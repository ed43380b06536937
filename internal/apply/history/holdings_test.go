package history

import (
	"slices"
	"testing"

	"afterlook/formats/record"
	"afterlook/internal/store/position"
)

func spans(first, last uint64) position.Spans { return position.Spans{{First: first, Last: last}} }

func TestNewestWordOnASerialStands(t *testing.T) {
	restore := revision{Absence: Absence{LeftOut, 4, spans(2, 3)}, area: "a"}
	replay := revision{Absence: Absence{By: 5}, area: "a", replays: spans(2, 2)}
	part := revision{Absence: Absence{By: 5}, area: "a", replays: spans(2, 2), part: "--table t"}
	undoReplay := revision{Absence: Absence{Undone, 6, spans(5, 5)}, area: "a"}
	undoRestore := revision{Absence: Absence{Undone, 6, spans(4, 4)}, area: "a"}
	elsewhere := revision{Absence: Absence{Undone, 6, spans(1, 1)}, area: "b"}
	for name, c := range map[string]struct {
		list Revisions
		want [4]Reason // for the serials from 1
	}{
		"restore":          {Revisions{restore, elsewhere}, [4]Reason{0, LeftOut, LeftOut}},
		"replay":           {Revisions{restore, replay}, [4]Reason{0, 0, LeftOut}},
		"replay of a part": {Revisions{restore, part}, [4]Reason{0, LeftOut, LeftOut}},
		"replay undone":    {Revisions{restore, replay, undoReplay}, [4]Reason{0, LeftOut, LeftOut}},
		"restore undone":   {Revisions{restore, undoRestore}, [4]Reason{3: Undone}},
	} {
		var got [4]Reason
		for i := range got {
			if absence := c.list.Holdings("a", nil).Lacks(uint64(i + 1)); absence != nil {
				got[i] = absence.Reason
			}
		}
		if got != c.want {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}

func TestOnlyALabelWithNoActionIsJudgedByItsNote(t *testing.T) {
	for _, c := range []struct {
		label   record.Label
		is      bool
		serials string
	}{
		{record.Label{Program: Program, Note: "replay of serials 1-3, 7"}, true, "1-3,7"},
		{record.Label{Program: Program, Note: "replay of rows from the dump at serial 4"}, true, ""},
		{record.Label{Program: Program, Note: "replay of the Monday feed"}, false, ""},
		{record.Label{Program: Program, Note: "replay of serial 1", Action: record.Patch}, false, ""},
		{record.Label{Program: Program, Action: record.Replay, Replays: spans(2, 2)}, true, "2"},
	} {
		if serials, is := Replayed(&record.Record{Label: c.label}); is != c.is || position.Spans(serials).String() != c.serials {
			t.Errorf("%q: %v, %v", c.label.Note, serials, is)
		}
	}
}

func FuzzReplayNote(f *testing.F) {
	f.Add("replay of serials 1-3, 7, … 90")
	f.Fuzz(func(t *testing.T, note string) {
		serials, is := Replayed(&record.Record{Label: record.Label{Program: Program, Note: note}})
		if !is && serials != nil || !slices.Equal(serials, position.Sorted(slices.Clone(serials))) {
			t.Fatalf("%v, %v", serials, is)
		}
	})
}
