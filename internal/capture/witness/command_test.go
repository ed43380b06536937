package witness

import (
	"strings"
	"testing"
)

func TestCommandHoldsOnlyNames(t *testing.T) {
	for line, want := range map[string]string{
		"/usr/bin/python3|manage.py|purge|--token=x":     "python3 manage.py purge",
		"python3.11|-u|-W|ignore|/srv/purge.py|hunter2":  "python3.11 purge.py",
		"python3|purge.py|--password|secret":             "python3 purge.py",
		"python3|-uc|secret.py":                          "python3",
		"python3|-|secret":                               "python3",
		"python3|-m|celery|worker":                       "python3 -m celery worker",
		"python3|/venv/bin/gunicorn|-b|:80|shop.wsgi":    "python3 gunicorn",
		"ruby|-Ilib|bin/job.rb":                          "ruby job.rb",
		"ruby|bin/rails|runner|User.delete_all":          "ruby rails runner",
		"ruby|bin/rake|db:migrate|KEY=x":                 "ruby rake db:migrate",
		"node|--title|secret|app.js":                     "node",
		"node|--enable-source-maps|-r|./a.js|dist/b.js":  "node b.js",
		"node|--eval|a.js":                               "node",
		"bun|run|job.ts":                                 "bun job.ts",
		"java|-Xmx1g|-Dpassword=x|-jar|/opt/shop.jar|go": "java -jar shop.jar go",
		"bash|-ec|rm.sh":                                 "bash",
		"sqlite3|data|vacuum":                            "sqlite3",
		"sqlite3|app.db|DELETE FROM t":                   "sqlite3",
		"./shop|tidy|now":                                "shop tidy",
		"shop|-p|secret":                                 "shop",
		"shop|DELETE FROM t":                             "shop",
		"/opt/my shop/bin/shop|serve":                    "shop serve",
		"puma 6.4 (tcp://u:secret@host/) [shop]||":       "puma",
		"gunicorn: worker [shop]":                        "gunicorn",
		"/usr/bin/app --key secret":                      "app",
		"":                                               "",
	} {
		if got := commandOf(strings.Split(line, "|")); got != want {
			t.Errorf("%s: got %q, want %q", line, got, want)
		}
	}
}

func TestUnitIsTheContainerOrTheInnermostUnit(t *testing.T) {
	id := strings.Repeat("0123456789abcdef", 4)
	for cgroups, want := range map[string]string{
		"0::/system.slice/cron.service\n":                                       "cron.service",
		"0::/user.slice/user@1000.service/app.slice/purge.service\n":            "purge.service",
		"4:memory:/a.service\n1:name=systemd:/user.slice/session-3.scope\n0::/": "session-3.scope",
		"0::/system.slice/docker-" + id + ".scope\n":                            "container 0123456789ab",
		"0::/\n": "",
	} {
		if got := unitOf(cgroups); got != want {
			t.Errorf("%q: got %q, want %q", cgroups, got, want)
		}
	}
}

func FuzzCommand(f *testing.F) {
	f.Add("python3\x00-u\x00-m\x00job\x00run")
	f.Fuzz(func(t *testing.T, line string) {
		const secret = "hunter2"
		args := append(strings.Split(line, "\x00"), "--password", secret, "--key="+secret)
		if got := commandOf(args); strings.Contains(got, secret) && !strings.Contains(line, secret) {
			t.Errorf("%q gives %q", args, got)
		}
	})
}

func FuzzReports(f *testing.F) {
	f.Add("x\np {\"pid\":7,\"ancestors\":[7,1]}\nc " + strings.Repeat("00", 16) + "\nn 3\n")
	f.Fuzz(func(t *testing.T, text string) {
		if maker, complete := readReports(strings.NewReader(text)).find(Position{}); complete || maker != nil && !strings.Contains(text, "c 0") {
			t.Errorf("%q proves what it does not say", text)
		}
	})
}
