package change

import (
	"regexp"
	"slices"
	"strings"

	"afterlook/formats/record"
	"afterlook/internal/base/sqltext"
)

// Names reports whether a column is in a list of [TABLE.]COLUMN. A record file's table is its area.
func Names(list []string, table, column string) bool {
	return slices.ContainsFunc(list, func(name string) bool {
		name = sqltext.Fold(strings.TrimSpace(name))
		return name == sqltext.Fold(column) || name == sqltext.Fold(table+"."+column)
	})
}

var (
	stampName = regexp.MustCompile(`(?i)updated|modif|changed|edited|touched|stamp|version|revision|etag|^(mtime|mod|usn|rev|z_opt)$|^last_?(update|mod|edit|change)`)
	stampTime = regexp.MustCompile(`^\d{4}-\d\d-\d\d[ T]\d\d:\d\d`)
)

// LooksLikeStamp reports whether a column seems to be one that every edit of its row moves on. It only chooses advice.
func LooksLikeStamp(column string, found, expected record.Value) bool {
	return stampName.MatchString(column) || stampTime.Match(found.Bytes) && stampTime.Match(expected.Bytes) && string(found.Bytes) > string(expected.Bytes)
}
