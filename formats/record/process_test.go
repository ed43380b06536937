package record

import "testing"

func TestProcessIsSpeltForPeople(t *testing.T) {
	for want, p := range map[string]*Process{
		"":        nil,
		"(pid 7)": {PID: 7},
		"python3 manage.py purge (pid 812, alice, cron.service)": {812, "alice", "python3 manage.py purge", "cron.service"},
	} {
		if got := p.String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
