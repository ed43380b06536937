// Package source gives the tools that read history their choice of where from: the database's own store, or an archive.
package source

import (
	"errors"

	"github.com/urfave/cli/v2"

	"afterlook/formats/control"
	"afterlook/internal/base/fault"
	"afterlook/internal/cli/tool"
	"afterlook/internal/store"
	"afterlook/internal/store/archive"
)

// Flags returns --from and the flags that go with it.
func Flags() []cli.Flag {
	from := &cli.StringFlag{Name: "from", TakesFile: true, Usage: "read the archive at `LOCATION`, a directory or s3://BUCKET/PREFIX"}
	return append([]cli.Flag{from, IdentityFlag()}, BucketFlags()...)
}

// IdentityFlag returns --identity.
func IdentityFlag() cli.Flag {
	return &cli.StringSliceFlag{Name: "identity", TakesFile: true, KeepSpace: true, Usage: "decrypt the archive with the age secret key in `FILE`"}
}

// BucketFlags returns the flags that say how to reach S3.
func BucketFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "endpoint", Usage: "use the S3-compatible server at `URL` (default: $AWS_ENDPOINT_URL_S3, $AWS_ENDPOINT_URL, else Amazon)"},
		&cli.BoolFlag{Name: "instance-credentials", Usage: "allow asking this machine's metadata service for S3 credentials"},
	}
}

// Typed returns an archive as the command line describes it.
func Typed(c *cli.Context, location string) control.Archive {
	return control.Archive{Location: location, Endpoint: c.String("endpoint"), InstanceCredentials: c.Bool("instance-credentials")}
}

// Open returns the archive that --from names, or else the database, as a *store.DB.
func Open(c *cli.Context) (store.Source, error) {
	if c.IsSet("from") {
		r, err := OpenArchive(c, c.String("from"))
		if err != nil {
			return nil, err
		}
		return r, nil
	}
	if err := needFrom(c, "identity", "endpoint", "instance-credentials"); err != nil {
		return nil, err
	}
	db, err := store.Open(tool.Say, tool.Root(c))
	if err != nil {
		return nil, err
	}
	return db, nil
}

// OpenArchive opens the archive at a location, with the keys and settings on the command line.
// It needs no database, but if there is one that ships there, its settings fill in the rest.
func OpenArchive(c *cli.Context, location string) (*archive.Reader, error) {
	var known *control.Control
	if db, err := store.Open(tool.Say, tool.Root(c)); err == nil {
		known, _ = db.ReadControl() // its loss may be why the archive is wanted
	}
	conf, err := archive.Resolve(known, Typed(c, location))
	if err != nil {
		return nil, err
	}
	return archive.Open(c.Context, tool.Say, conf, c.StringSlice("identity")...)
}

// OpenArchives opens the archive that --from names, or else each of the database's own that can be opened.
func OpenArchives(c *cli.Context, db *store.DB) ([]*archive.Reader, error) {
	if c.IsSet("from") {
		r, err := OpenArchive(c, c.String("from"))
		return []*archive.Reader{r}, err
	}
	if err := needFrom(c, "endpoint", "instance-credentials"); err != nil {
		return nil, err
	}
	known, err := db.Control()
	if err != nil {
		return nil, err
	}
	keys, err := archive.ReadKeys(c.StringSlice("identity"))
	if err != nil {
		return nil, err
	}
	var readers []*archive.Reader
	for _, conf := range known.Archives {
		if r, err := keys.Open(c.Context, tool.Say, conf); err != nil {
			tool.Say.Warn("%v", err)
		} else {
			readers = append(readers, r)
		}
	}
	if len(readers) == 0 {
		return nil, errors.New("there is no archive to read; name one with --from LOCATION")
	}
	return readers, nil
}

func needFrom(c *cli.Context, flags ...string) error {
	for _, name := range flags {
		if c.IsSet(name) {
			return fault.Usagef("--%s is for reading an archive; name one with --from", name)
		}
	}
	return nil
}
