package archive

import (
	"context"
	"errors"

	"afterlook/formats/control"
	"afterlook/internal/store"
)

// CheckNotSetBack fails if an archive shows that this control directory has since shipped more than it now holds,
// as when an old snapshot of its volume is put back. An archive that does not answer shows nothing.
func CheckNotSetBack(ctx context.Context, db *store.DB, c *control.Control) error {
	return each(c.Archives, func(conf control.Archive) error {
		if _, m, err := inspect(ctx, db, c, conf); errors.Is(err, ErrAhead) && m.owner().token == digest(c.Owner) {
			return about(conf, err)
		}
		return nil
	})
}
