package archive

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
)

// owner is a claim on an archive. The one whose name sorts last holds.
type owner struct {
	generation uint64
	database   string
	token      string // the digest of control.Owner
	key        string // which of its archives the owner takes this to be
}

func (o owner) String() string {
	return fmt.Sprintf("%s%06d-%s-%s-%s", ownerMarker, o.generation, o.database, o.token, o.key)
}

func parseOwner(name string) (owner, bool) {
	parts := strings.Split(name, "-")
	if len(parts) != 5 {
		return owner{}, false
	}
	generation, _ := strconv.ParseUint(parts[1], 10, 32)
	o := owner{generation, parts[2], parts[3], parts[4]}
	return o, o.String() == name
}

func (m *markers) owner() owner {
	if len(m.owners) == 0 {
		return owner{}
	}
	return m.owners[len(m.owners)-1]
}

var (
	errUnmarked  = errors.New("it has no owner's marker, so it is not mounted or was emptied")
	errTakenOver = errors.New("another control directory has taken it over")
)

// isLost reports whether shipping failed because another history goes on in the archive, which no later try can mend.
func isLost(err error) bool { return errors.Is(err, errTakenOver) || errors.Is(err, ErrAhead) }

func (m *markers) checkDatabase(c *control.Control) error {
	if i := slices.IndexFunc(m.owners, func(o owner) bool { return o.database != c.Database.String() }); i >= 0 {
		return fmt.Errorf("it belongs to database %s, and this is %s; give each database a directory or prefix of its own", m.owners[i].database, c.Database)
	}
	return nil
}

// checkOwner refuses to write where this control directory is not the owner.
func (p *place) checkOwner(m markers, c *control.Control) error {
	if len(m.owners) == 0 {
		return fmt.Errorf("%w; mount it, or fill it again with ctlfile archive add %s", errUnmarked, say.Word(p.Location))
	}
	if err := m.checkDatabase(c); err != nil {
		return err
	}
	if m.owner().token != digest(c.Owner) {
		return fmt.Errorf("%w, as ctlfile recover does, so this one may not write to it\n%s", errTakenOver, p.waysOn())
	}
	return nil
}

// waysOn says what to do when another history goes on in the archive.
func (p *place) waysOn() string {
	return "to carry on the archive's history, move " + control.Dir + " away and run ctlfile recover --from " + say.Word(p.Location) + "\n" +
		"to make this a database of its own, move " + control.Dir + " away and run ctlfile init; " +
		"to go on without the archive, run ctlfile archive remove " + say.Word(p.Location)
}

// ErrAhead is matched when an archive holds blocks that the local trail does not.
var ErrAhead = errors.New("it holds history that this control directory does not")

// checkEnd proves that the archive's trail leads into the local one, and returns where it ends.
// Its last object is read unless the end is the known one.
func (p *place) checkEnd(ctx context.Context, pieces []piece, t *trail.Trail, known trail.Position) (trail.Position, error) {
	if len(pieces) == 0 {
		return trail.Position{}, nil
	}
	last := pieces[len(pieces)-1]
	ahead := fmt.Errorf("%w, in %s: a copy of the database has written to it, or this one was set back\n%s", ErrAhead, last.name, p.waysOn())
	switch {
	case slices.ContainsFunc(pieces, func(p piece) bool { return p.last == 0 }):
		return trail.Position{}, errors.New("it is a database's store, not an archive; name another directory")
	case last.last > t.Head.Block:
		return trail.Position{}, ahead
	case last.last+1 < t.First:
		return trail.Position{Block: last.last}, nil // what would tie it to the local trail was pruned
	}
	end, err := positionAt(t, last.last)
	if errors.Is(err, record.ErrDamaged) && known.Block == last.last {
		return known, nil // damage to what the archive already has need not hold up the rest
	} else if err != nil || end.Hash == known.Hash {
		return end, localDamage(err)
	}
	stamp, err := p.endStamp(ctx, last)
	if errors.Is(err, record.ErrDamaged) {
		err = fmt.Errorf("%w; delete that object, and it will be shipped again", err)
	} else if err == nil && stamp != stampOf(end.Hash) {
		err = ahead
	}
	return end, err
}

func (p *place) endStamp(ctx context.Context, last piece) (string, error) {
	in, err := p.objects.Open(ctx, last.name)
	if err != nil {
		return "", err
	}
	defer in.Close()
	if strings.HasSuffix(last.name, sealedSuffix) {
		stamp, err := readStamp(in)
		if err == nil && stamp == "" {
			err = fault.Damagedf("%s has a damaged header", last.name)
		}
		return stamp, err
	}
	for blocks := trail.NewScanner(last.name, in); ; {
		h, err := blocks.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped one is a failed transfer
			return "", fault.Damagedf("%s is cut short", last.name)
		} else if err != nil {
			return "", err
		} else if h.Block == last.last {
			return stampOf(h.Hash), nil
		}
	}
}

func localDamage(err error) error {
	if errors.Is(err, record.ErrDamaged) {
		return fmt.Errorf("%w; see ctlfile verify, and mend it from an archive with ctlfile heal", err)
	}
	return err
}
