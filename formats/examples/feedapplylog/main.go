// Feedapplylog writes one transaction that marks orders of the example shop as
// shipped. If any of them is not packed, applylog reports a conflict and changes none.
//
//	go run ./formats/examples/feedapplylog ORDER... | applylog
package main

import (
	"io"
	"log"
	"os"
	"strconv"

	"afterlook/formats/record"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) < 2 {
		log.Fatal("usage: feedapplylog ORDER... | applylog")
	}
	// On failure no commit is written, so applylog refuses whatever it has been sent.
	if err := ship(os.Stdout, os.Args[1:]); err != nil {
		log.Fatal("feedapplylog: ", err)
	}
}

func ship(out io.Writer, orders []string) error {
	w, err := record.NewWriter(out, nil) // a stream with no header needs no serials or times
	if err != nil {
		return err
	}
	if err := w.Write(&record.Record{Type: record.TypeBegin, Label: record.Label{User: "dispatch"}}); err != nil {
		return err
	}
	for _, order := range orders {
		id, err := strconv.ParseInt(order, 10, 64)
		if err != nil {
			return err
		}
		err = w.Write(&record.Record{
			Type: record.TypeRow, Area: "shop.db", Table: "orders", Op: record.Update,
			Key:    record.Row{{Name: "id", Value: record.IntValue(id)}},
			Before: record.Row{{Name: "status", Value: record.TextValue("packed")}},
			After:  record.Row{{Name: "status", Value: record.TextValue("shipped")}},
		})
		if err != nil {
			return err
		}
	}
	if err := w.Write(&record.Record{Type: record.TypeCommit}); err != nil {
		return err
	}
	return w.Flush()
}
