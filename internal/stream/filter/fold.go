package filter

import (
	"cmp"
	"slices"

	"afterlook/formats/record"
)

// fold adds a row's next change to the sum of those before it. It refuses, and leaves sum
// as it is, if one change could not do the work of both without covering somebody else's.
func fold(sum, next *record.Record) bool {
	exact := next.Before.Equal(sum.After)
	unchecked := next.Op != record.Insert && next.Before == nil // hand-written
	if exists := sum.Op == record.Insert || sum.Op == record.Update; unchecked || exists == (next.Op == record.Insert) {
		return false
	}
	if !exact && !rebase(sum, next) {
		return false
	}
	firstRowid, first := cmp.Or(sum.OldRowid, sum.Rowid), sum.Place
	before, existed := sum.Before, sum.Op == record.Update || sum.Op == record.Delete
	*sum = *next
	sum.Before, sum.OldRowid = before, nil
	switch exists := next.Op != record.Delete; {
	case existed && exists:
		sum.Op = record.Update
		if firstRowid != nil && sum.Rowid != nil && *firstRowid != *sum.Rowid {
			sum.OldRowid = firstRowid
		}
	case existed:
		sum.Op, sum.Rowid = record.Delete, firstRowid
	case exists:
		sum.Op = record.Insert
	default:
		sum.Op = "" // it came and went
	}
	if sum.Place != nil {
		sum.Place.Before = nil
		if first != nil && exact {
			sum.Place.Before = first.Before
		}
	}
	return true
}

// rebase brings the first image of an update up to date with what others did to the row since, if they changed other columns.
func rebase(sum, next *record.Record) bool {
	sameColumns := func(a, b record.Row) bool {
		return slices.EqualFunc(a, b, func(x, y record.Column) bool { return x.Name == y.Name })
	}
	if sum.Op != record.Update || keyedByRowid(next) || !sameColumns(sum.Before, sum.After) || !sameColumns(sum.After, next.Before) {
		return false
	}
	rebased := slices.Clone(sum.Before)
	for i, now := range next.Before {
		switch left := sum.After[i].Value; {
		case left.Equal(now.Value):
		case left.Equal(rebased[i].Value):
			rebased[i] = now
		default:
			return false
		}
	}
	sum.Before = rebased
	return true
}

func changesNothing(rec *record.Record) bool {
	return rec.Op == "" || rec.Op == record.Update && rec.Before != nil && len(rec.Changed()) == 0 && rec.OldRowid == nil && len(rec.Omitted) == 0
}
