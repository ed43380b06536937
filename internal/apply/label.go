package apply

import (
	"cmp"
	"fmt"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	"afterlook/internal/store/position"
)

// newLabel says under whose name, and as what, the job is logged. Its note is for people alone.
func (j *job) newLabel() record.Label {
	s, label := j.script, record.Label{User: history.Program, Program: history.Program, Action: record.Patch}
	switch {
	case s.Written && !j.Undo:
		label.User, label.Program = cmp.Or(s.Label.User, label.User), cmp.Or(s.Label.Program, label.Program)
		label.Note, label.Restart = s.Label.Note, s.Label.Restart
		if s.SeveralUsers && j.As == "" && len(j.live()) > 0 {
			label.User = history.Program
			j.say.Warn("the stream names several users, but is made as one transaction, so it is logged under %s; give each user's work its own applylog", label.User)
		}
	case s.Written:
		label.User, label.Note = cmp.Or(s.Label.User, label.User), "undo of hand-written changes"
	case j.Undo:
		label.Action, label.Note, label.Undoes = record.Undo, "undo of "+j.subject(), history.Undoes(j.serials)
	default:
		label.Action, label.Note, label.Restart = record.Replay, "replay of "+j.subject(), s.Label.Restart
		label.Replays, label.Part = history.Undoes(j.replayed()), partOf(&s.Header)
	}
	label.User = cmp.Or(j.As, label.User)
	return label
}

// replayed is the serials that the job brings back, and that no later transaction of the same stream takes away again.
func (j *job) replayed() position.Spans {
	var spans []record.Span
	for _, a := range j.areas {
		spans = append(spans, a.serials.Minus(a.takenBack)...)
	}
	return position.Sorted(spans)
}

// subject says in a few words what the stream is.
func (j *job) subject() string {
	switch {
	case j.script.Header.Source == record.FromDump:
		return fmt.Sprintf("rows from the dump at serial %d", j.script.End)
	case len(j.serials) == 0:
		return "transactions from outside the trail"
	}
	return history.Spell(j.serials)
}
