package tool

import (
	"os"
	"strings"
	"time"
)

// adoptZoneRule makes a POSIX rule in TZ, such as CET-1CEST,M3.5.0,M10.5.0/3, the local zone.
// Go reads such a rule only from the end of a zone file, and otherwise falls back on UTC.
func adoptZoneRule() {
	rule := os.Getenv("TZ")
	if rule == "" || time.Local.String() != "UTC" {
		return
	}
	// One block of RFC 8536's format: no transitions, and one nameless zone, which shows if the rule is not understood.
	block := "TZif2" + strings.Repeat("\x00", 15+4*4) + "\x00\x00\x00\x01\x00\x00\x00\x01" + strings.Repeat("\x00", 6+1)
	zone, err := time.LoadLocationFromTZData(rule, []byte(block+block+"\n"+rule+"\n"))
	if err != nil {
		return
	}
	if name, _ := time.Now().In(zone).Zone(); name != "" {
		time.Local = zone
	}
}
