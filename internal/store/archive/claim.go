package archive

import (
	"context"
	"errors"

	"afterlook/formats/control"
	"afterlook/formats/trail"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
)

// Claim makes owner the owner of the database's archives. If any has history that the database lacks,
// it claims none. One that cannot be claimed for another reason gets a warning, for it may be gone for good.
func Claim(ctx context.Context, db *store.DB, c *control.Control, owner string) error {
	claimant := *c
	claimant.Owner = owner
	err := each(c.Archives, func(conf control.Archive) error {
		if _, _, err := inspect(ctx, db, &claimant, conf); errors.Is(err, ErrAhead) {
			return about(conf, err)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return each(c.Archives, func(conf control.Archive) error {
		err := ClaimOne(ctx, db, &claimant, conf)
		if err == nil || errors.Is(err, ErrAhead) {
			return err
		}
		db.Say.Warn("%v\nonce that is put right, claim it with ctlfile archive add %[2]s; or drop it with ctlfile archive remove %[2]s", err, say.Word(conf.Location))
		return nil
	})
}

// ClaimOne makes c the owner of an archive that is empty, or holds nothing but c's own history.
func ClaimOne(ctx context.Context, db *store.DB, c *control.Control, conf control.Archive) error {
	p, m, err := inspect(ctx, db, c, conf)
	if err == nil {
		err = p.claim(ctx, db.Say, c, m)
	}
	return about(conf, err)
}

// inspect connects to an archive, and fails unless c may claim it.
func inspect(ctx context.Context, db *store.DB, c *control.Control, conf control.Archive) (*place, markers, error) {
	p, err := connect(conf)
	if err != nil {
		return nil, markers{}, err
	}
	m, err := p.listMarkers(ctx)
	if err != nil {
		return nil, m, err
	}
	return p, m, p.checkClaim(ctx, db, c, m)
}

func (p *place) checkClaim(ctx context.Context, db *store.DB, c *control.Control, m markers) error {
	if err := m.checkDatabase(c); err != nil {
		return err
	}
	if sealed := len(p.Recipients) > 0; len(m.owners) > 0 && m.sealed && !sealed {
		return errors.New("it is encrypted; give its public key with --recipient")
	} else if len(m.owners) > 0 && sealed && !m.sealed {
		return errors.New("what it holds is not encrypted; start the encrypted archive in an empty directory or prefix")
	}
	pieces, err := p.listPieces(ctx)
	if err != nil {
		return err
	}
	pieces, _ = arrange(pieces)
	if now, err := db.ReadControl(); err == nil && now.Database == c.Database && now.Head.Block > c.Head.Block {
		c = now // a follower has logged more, and may have shipped it
	}
	t, err := db.TrailAt(c)
	if err == nil {
		_, err = p.checkEnd(ctx, pieces, t, trail.Position{})
	}
	return err
}

// claim adds the next generation's marker, unless c is the owner already.
func (p *place) claim(ctx context.Context, report *say.Reporter, c *control.Control, m markers) error {
	mine := owner{m.owner().generation, c.Database.String(), digest(c.Owner), key(p.Archive)}
	if mine == m.owner() {
		return nil
	}
	mine.generation++
	if err := p.mark(ctx, mine.String()); err != nil {
		return err
	}
	// Two claims at once have different names, so only a second look tells who won.
	m, err := p.listMarkers(ctx)
	if err != nil {
		return err
	}
	if err := p.checkOwner(m, c); err != nil {
		return errors.Join(err, p.objects.Remove(ctx, p.stored(metaFolder+"/"+mine.String())))
	}
	return p.outwaitLeases(ctx, report, c, m)
}
