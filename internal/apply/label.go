package apply

import (
	"cmp"
	"fmt"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/apply/history"
)

// newLabel says under whose name, and as what, the job is logged.
func (j *job) newLabel() record.Label {
	s, label := j.script, record.Label{User: history.Program, Program: history.Program}
	switch {
	case s.Written && !j.Undo:
		label = record.Label{User: cmp.Or(s.Label.User, label.User), Program: cmp.Or(s.Label.Program, label.Program), Note: s.Label.Note, Restart: s.Label.Restart}
		if s.SeveralUsers && j.As == "" && len(j.live()) > 0 {
			label.User = history.Program
			j.say.Warn("the stream names several users, but is made as one transaction, so it is logged under %s; give each user's work its own applylog", label.User)
		}
	case s.Written:
		label.User, label.Note = cmp.Or(s.Label.User, label.User), "undo of hand-written changes"
	case j.Undo:
		label.Note, label.Undoes = history.UndoNote+j.subject(), history.Undoes(j.serials)
	default:
		label.Note, label.Restart = history.ReplayNote+j.subject(), s.Label.Restart
	}
	label.User = cmp.Or(j.As, label.User)
	return label
}

// subject says in a few words what the stream is.
func (j *job) subject() string {
	const most = 8
	var words []string
	for _, span := range j.serials[:min(len(j.serials), most)] {
		words = append(words, span.String())
	}
	switch source := j.script.Header.Source; {
	case len(j.serials) > most:
		words = append(words, fmt.Sprintf("… %d", j.serials[len(j.serials)-1].Last))
	case source == record.FromDump:
		return fmt.Sprintf("rows from the dump at serial %d", j.script.End)
	case len(words) == 0:
		return "transactions from outside the trail"
	case j.transactions == 1:
		return "serial " + words[0]
	}
	return "serials " + strings.Join(words, ", ")
}
