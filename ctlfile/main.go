// Ctlfile keeps a database's control file and catalogue.
package main

import (
	"github.com/urfave/cli/v2"

	"afterlook/internal/admin/config"
	"afterlook/internal/cli/tool"
)

func main() {
	tool.Main(tool.Tool{
		App: &cli.App{
			Name:  "ctlfile",
			Usage: "keep a database's control file and catalogue",
			Commands: []*cli.Command{
				initCommand(), addCommand(),
				removeCommand(),
				areaCommand("down", "stop capturing an area for now", config.Down),
				areaCommand("up", "accept an area as it is, log how it differs from the trail, and capture it again", config.Up),
				setCommand(), quiesceCommand(), adoptCommand(),
				statusCommand(), listCommand(),
				verifyCommand(), pruneCommand(),
				archiveCommand(), recoverCommand(), healCommand(),
				inspectCommand(), restartCommand(),
			},
		},
		Examples: []string{
			"ctlfile init shop.db && dumpw",
			"ctlfile add --kind csv --key id prices.csv",
			"ctlfile status",
			"ctlfile archive add s3://backups/shop --recipient age1...",
			"ctlfile verify --deep",
			"ctlfile prune --keep-dumps 4",
		},
		MoreExamples: []string{
			"ctlfile init --store /mnt/backup/shop shop.db",
			"ctlfile add --watch 'tenants/*.db'",
			"ctlfile remove old.db",
			"ctlfile down shop.db && ./rebuild.sh && ctlfile up shop.db",
			"ctlfile set keep-dumps 4",
			"ctlfile quiesce --timeout 10s -- zfs snapshot tank/shop@nightly",
			"ctlfile adopt -C /srv/shop",
			"ctlfile status -q --check",
			"ctlfile list dumps --json",
			"ctlfile list events",
			"ctlfile prune --keep-for 30d --dry-run",
			"ctlfile archive list",
			"ctlfile archive sync -q",
			"ctlfile archive remove /mnt/old",
			"ctlfile recover --from s3://backups/shop --identity key.txt",
			"ctlfile heal --dry-run",
			"ctlfile inspect shop.db --page 2",
			"ctlfile restart import",
		},
	})
}
