package sqlrows

import (
	"afterlook/formats/record"
	"afterlook/internal/apply/history"
	rowchange "afterlook/internal/base/change"
	"afterlook/internal/base/sqltext"
)

// Invert turns a row, schema or page record into the one that takes it back.
func Invert(rec *record.Record) {
	if rec.Type == record.TypeRow {
		rowchange.InvertRow(rec)
		if rec.OldRowid != nil && rec.Rowid != nil {
			rec.Rowid, rec.OldRowid = rec.OldRowid, rec.Rowid
		}
		return
	}
	switch rec.Op {
	case record.Create:
		rec.Op = record.Drop
	case record.Drop:
		rec.Op = record.Create
	default:
	}
	if rec.OldName != "" {
		if sqltext.Fold(rec.Table) == sqltext.Fold(rec.Name) {
			rec.Table = rec.OldName
		}
		rec.Name, rec.OldName = history.EarlierName(rec), rec.Name
	}
	for i := range rec.Runs {
		rec.Runs[i].Old, rec.Runs[i].New = rec.Runs[i].New, rec.Runs[i].Old
	}
	rec.BeforeSQL, rec.AfterSQL = rec.AfterSQL, rec.BeforeSQL
	rec.RenamedFrom, rec.RenamedTo = rec.RenamedTo, rec.RenamedFrom
	rec.OldColumns, rec.NewColumns = rec.NewColumns, rec.OldColumns
}
