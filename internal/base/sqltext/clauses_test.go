package sqltext

import (
	"fmt"
	"strings"
	"testing"
)

func TestClausesAreFoundWhateverSurroundsThem(t *testing.T) {
	const table = `CREATE TABLE t(a varchar(30) CHECK(a NOT NULL) DEFAULT "x", b REFERENCES p ON DELETE SET DEFAULT NOT NULL DEFAULT (1+2), c AS (a||b) STORED,
		d DEFAULT -1.5e+3, CONSTRAINT k PRIMARY KEY("b" DESC, a), FOREIGN KEY(d) REFERENCES "q r"(id) DEFERRABLE)`
	formula, stored := Formula(Column(table, "c"))
	terms, where := Index("CREATE INDEX i ON t(lower(a) DESC, b) WHERE b IN (1, 2) -- why")
	trigger := TriggerOf(`CREATE TRIGGER "on" AFTER UPDATE OF a ON t FOR EACH ROW WHEN new.begin BEGIN INSERT OR REPLACE INTO [w x] VALUES(';'); DELETE FROM u; END`)
	for got, want := range map[string]string{
		Type(Column(table, "a")) + "|" + Type(Column(table, "b")):                                                        "varchar(30)|",
		fmt.Sprint(NotNull(Column(table, "a")), NotNull(Column(table, "b"))):                                             "false true",
		DefaultValue(Column(table, "a")) + DefaultValue(Column(table, "b")) + DefaultValue(Column(table, "d")):           "'x'(1+2)-1.5e+3",
		References(table, "b") + "|" + References(table, "d") + "|" + References(table, "a"):                             `REFERENCES p|REFERENCES "q r"(id)|`,
		fmt.Sprint(Key(table), formula, stored):                                                                          "[b a](a||b)true",
		fmt.Sprint(terms, where):                                                                                         "[lower(a) b]b IN (1, 2)",
		Bind(`UPDATE "?" SET a=?, b='?' WHERE c=?`, []string{"1", "2"}):                                                  `UPDATE "?" SET a=1, b='?' WHERE c=2`,
		fmt.Sprint(trigger.Firing, "|", trigger.When, "|", Target(trigger.Statements[0]), Target(trigger.Statements[1])): "AFTER UPDATE OF a|WHEN new.begin|w xu",
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func FuzzClauses(f *testing.F) {
	f.Add("CREATE TRIGGER g AFTER INSERT ON t WHEN f(x) BEGIN DELETE FROM u; END")
	f.Add("CREATE TABLE t(a INT PRIMARY KEY DEFAULT (1) REFERENCES p(x), b AS (a))")
	f.Add("")
	f.Fuzz(func(t *testing.T, sql string) {
		formula, _ := Formula(sql)
		_, where := Index(sql)
		pieces := append(TriggerOf(sql).Statements, Type(sql), formula, where, References(sql, "a"))
		for _, call := range Calls(sql) {
			pieces = append(pieces, call)
		}
		for _, piece := range pieces {
			if !strings.Contains(sql, piece) {
				t.Errorf("%q is not part of %q", piece, sql)
			}
		}
		_, _, _, _ = DefaultValue(sql), Key(sql), Target(sql), HasOption(sql, "content")
	})
}
