package main

import (
	"github.com/urfave/cli/v2"

	"afterlook/internal/cli/source"
	"afterlook/internal/cli/tool"
	"afterlook/internal/dump/adopt"
	"afterlook/internal/store"
)

func runAdopt(c *cli.Context) error {
	from, err := source.Open(c)
	if err != nil {
		return err
	}
	o := adopt.Options{From: from, Areas: c.StringSlice("area"), Until: c.String("until"), Say: tool.Say}
	if c.IsSet("to") {
		return adopt.To(c.String("to"), o)
	}
	db, err := store.Open(tool.Say, tool.Root(c))
	if err != nil {
		return err
	}
	return adopt.InPlace(db, o)
}
