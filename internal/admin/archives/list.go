package archives

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"afterlook/internal/base/say"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
)

// entry is an archive as ctlfile archive list --json shows it.
type entry struct {
	archive.Lag
	Recipients          []string `json:"recipients"`
	Endpoint            string   `json:"endpoint,omitempty"`
	InstanceCredentials bool     `json:"instance_credentials,omitempty"`
}

// List prints each archive and how far behind it was when last tried. It contacts none.
func List(out io.Writer, db *store.DB, asJSON bool) error {
	c, err := db.Control()
	if err != nil {
		return err
	}
	lags := archive.Lags(db, c)
	if asJSON {
		entries := make([]entry, len(lags))
		for i, conf := range c.Archives {
			entries[i] = entry{lags[i], append([]string{}, conf.Recipients...), conf.Endpoint, conf.InstanceCredentials}
		}
		return json.NewEncoder(out).Encode(entries)
	}
	if len(lags) == 0 {
		db.Say.Info("there is no archive; add one with ctlfile archive add LOCATION")
		return nil
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "LOCATION\tSERIAL\tENCRYPTION\tSTATE")
	for i, conf := range c.Archives {
		location := conf.Location
		if conf.Endpoint != "" {
			location += " at " + conf.Endpoint
		}
		fmt.Fprintf(table, "%s\t%d\t%s\t%s\n", say.Escape(location), lags[i].Serial, secrecy(conf), say.Escape(stateOf(lags[i])))
	}
	return table.Flush()
}

func stateOf(lag archive.Lag) string {
	var words []string
	if lag.Behind() {
		words = append(words, fmt.Sprintf("behind by %s and %s", say.Count(lag.Serials, "serial"), say.Count(len(lag.Dumps), "dump")))
	}
	if cause, _, _ := strings.Cut(lag.Error, "\n"); cause != "" {
		words = append(words, fmt.Sprintf("failing since %s: %s", lag.Failing.Local().Format(time.DateTime), cause))
	}
	if len(words) == 0 {
		return "up to date"
	}
	return strings.Join(words, "; ")
}
