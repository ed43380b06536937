package main

import (
	"time"

	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/status"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store"
)

func statusCommand() *cli.Command {
	return &cli.Command{
		Name: "status", Usage: "show the areas, how they are captured, the head, the follower, the last dump, what can be recovered, and archive lag",
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "json", Usage: "print one JSON object"},
			&cli.BoolFlag{Name: "prometheus", Usage: "print metrics for node_exporter's textfile collector"},
			&cli.BoolFlag{Name: "all", Usage: "list each area, however many there are"},
			&cli.BoolFlag{Name: "check", Usage: "exit 1 if the backups are stale or stalled, or capture lags by more than max-lag, and 4 if they are damaged"},
		},
		Action: withDB(noOperands(runStatus)),
	}
}

func runStatus(c *cli.Context, db *store.DB) error {
	if err := tool.Exclusive(c, "json", "prometheus"); err != nil {
		return err
	}
	report, err := status.Look(db, c.Bool("check"), time.Now())
	switch {
	case err != nil:
	case c.Bool("json"):
		err = report.WriteJSON(tool.Report)
	case c.Bool("prometheus"):
		err = report.WritePrometheus(tool.Report)
	case c.Bool("check"):
		err = report.WriteText(account(), c.Bool("all"))
	default:
		err = report.WriteText(tool.Report, c.Bool("all"))
		report.Say(tool.Say)
	}
	if err != nil || !c.Bool("check") {
		return err
	}
	if err = report.Check(); err != nil || !tool.Say.Quiet {
		report.Say(tool.Say)
	}
	return err
}
