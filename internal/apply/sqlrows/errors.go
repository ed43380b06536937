package sqlrows

import (
	"errors"
	"fmt"
	"strings"

	"github.com/ncruces/go-sqlite3"

	"afterlook/internal/sqlite/conn"
)

// reason is SQLite's own words for an error.
func reason(err error) string {
	text := err.Error()
	if cause, ok := errors.AsType[*sqlite3.Error](err); ok {
		text = strings.Replace(text, cause.Code().Error()+": ", "", 1)
	}
	return strings.TrimPrefix(text, "sqlite3: ")
}

// rejected reports whether SQLite refused a change because of the values in it.
func rejected(err error) bool {
	return errors.Is(err, sqlite3.CONSTRAINT) || errors.Is(err, sqlite3.MISMATCH)
}

// needsExtension reports whether an error names something that only the application has.
func needsExtension(err error) bool {
	for _, sign := range []string{"no such collation", "no such module", "no such function", "unknown function", "no such tokenizer", "tokenizer constructor", "no query solution"} {
		if errors.Is(err, sqlite3.ERROR) && strings.Contains(err.Error(), sign) {
			return true
		}
	}
	return false
}

// ErrOnlyTheApplication marks the refusal of a change that needs the application's own SQLite, and names the way to have it made.
var ErrOnlyTheApplication = errors.New("nothing changed; only the application can make this change safely: " +
	"give applylog --format sql as well, and have the application run the script that it prints")

func onlyTheApplication(format string, args ...any) error {
	return fmt.Errorf("%s\n%w", fmt.Sprintf(format, args...), ErrOnlyTheApplication)
}

func explain(err error, script bool) error {
	switch {
	case needsExtension(err) && script:
		return fmt.Errorf("%s\nno script can make this change; leave the table out with auditfilter --invert --table, "+
			"or get the file as it stood with dumpr --at POINT --to DIR", reason(err))
	case needsExtension(err):
		return onlyTheApplication("%s", reason(err))
	case errors.Is(err, sqlite3.CORRUPT_INDEX), errors.Is(err, sqlite3.CORRUPT_VTAB):
		return onlyTheApplication("%s: an index does not hold the entry that our SQLite computes for a row", reason(err))
	}
	return conn.Classify(err)
}
