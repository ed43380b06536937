package archive

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync"

	"afterlook/formats/control"
	"afterlook/formats/record"
	"afterlook/formats/trail"
	"afterlook/internal/base/fault"
	"afterlook/internal/base/say"
	"afterlook/internal/store"
)

// Reader reads an archive, or a store that has outlived its root, as a [store.Source].
type Reader struct {
	*place
	ctx        context.Context
	identities Keys

	mu      sync.Mutex
	last    piece            // the trail's last object when control was worked out
	control *control.Control // nil until then
	say     *say.Reporter
}

// Open connects to an archive that has been through Resolve, with the age keys in the files.
func Open(ctx context.Context, report *say.Reporter, conf control.Archive, identityFiles ...string) (*Reader, error) {
	keys, err := ReadKeys(identityFiles)
	if err != nil {
		return nil, err
	}
	return keys.Open(ctx, report, conf)
}

// Open is [Open] with keys that were read once, as those from a pipe must be.
func (k Keys) Open(ctx context.Context, report *say.Reporter, conf control.Archive) (*Reader, error) {
	p, err := connect(conf)
	if err != nil {
		return nil, about(conf, err)
	}
	return &Reader{say: report, place: p, ctx: ctx, identities: k}, nil
}

func (r *Reader) checkKey(name string) error {
	if strings.HasSuffix(name, sealedSuffix) && len(r.identities) == 0 {
		return fmt.Errorf("archive %s is %w; name the file that holds its age secret key with --identity", r.Location, ErrNoKey)
	}
	return nil
}

func (r *Reader) open(name string) (io.ReadCloser, error) {
	if err := r.checkKey(name); err != nil {
		return nil, err
	}
	in, err := r.objects.Open(r.ctx, name)
	if err != nil || !strings.HasSuffix(name, sealedSuffix) {
		return in, about(r.Archive, err)
	}
	return unseal(r.path(name), in, r.identities)
}

// pieces lists the trail twice: one listing that is under way during a merge can miss both the old objects and the new.
func (r *Reader) pieces() ([]piece, error) {
	early, err := r.listPieces(r.ctx)
	if err != nil {
		return nil, about(r.Archive, err)
	}
	late, err := r.listPieces(r.ctx)
	if err != nil {
		return nil, about(r.Archive, err)
	}
	if len(late) == 0 {
		if dumps, _ := r.listDumps(r.ctx); len(dumps) > 0 {
			return nil, record.Damagedf("%s has lost its trail; use another archive, or restore a dump with dumpr --from and start anew with ctlfile init", r.Location)
		}
		return nil, fmt.Errorf("%s holds no trail; name an archive's own directory or prefix, the one with trail/ and dumps/ in it", r.Location)
	}
	if endOf(late) != 0 { // a store is never merged
		late = append(late, early...)
	}
	pieces, _ := arrange(late)
	return pieces, r.checkKey(pieces[len(pieces)-1].name)
}

// Empty reports whether the archive is there, and holds neither trail nor dumps. One that cannot be reached is an error.
func (r *Reader) Empty() (bool, error) {
	pieces, err := r.listPieces(r.ctx)
	if err != nil || len(pieces) > 0 {
		return false, about(r.Archive, err)
	}
	dumps, err := r.listDumps(r.ctx)
	return err == nil && len(dumps) == 0, about(r.Archive, err)
}

// openPiece reads a piece's blocks, from the object that they were merged into if it is gone.
func (r *Reader) openPiece(want piece) (io.ReadCloser, error) {
	in, err := r.open(want.name)
	for try := 0; try < 3 && errors.Is(err, fs.ErrNotExist); try++ {
		pieces, failed := r.pieces()
		if failed != nil {
			return nil, failed
		}
		i := slices.IndexFunc(pieces, func(p piece) bool { return p.first <= want.first && want.last <= p.last })
		if i < 0 || want.last == 0 {
			return nil, fault.Busyf("%s was removed, as by a prune, while the archive was being read; try again", r.path(want.name))
		}
		if in, err = r.open(pieces[i].name); err == nil {
			blocks := &blockReader{source: trail.NewScanner(r.path(pieces[i].name), in), next: want.first, last: want.last}
			return readCloser{blocks, in}, nil
		}
	}
	return in, err
}

// Objects returns the trail as it is listed, with no Head, and without reading any of it.
func (r *Reader) Objects() (*trail.Trail, error) {
	t, _, err := r.list()
	return t, err
}

func (r *Reader) list() (*trail.Trail, piece, error) {
	pieces, err := r.pieces()
	if err != nil {
		return nil, piece{}, err
	}
	m, err := r.listMarkers(r.ctx)
	if err != nil {
		return nil, piece{}, about(r.Archive, err)
	}
	t, last := &trail.Trail{}, pieces[len(pieces)-1]
	if len(m.owners) > 0 {
		t.First = m.start
		_ = t.Database.UnmarshalText([]byte(m.owner().database)) // if it is no ID, the blocks must only agree with each other
	}
	for _, p := range pieces {
		if p.last == 0 || p.last >= t.First || p == last { // the others are on their way out
			t.Segments = append(t.Segments, trail.Segment{Name: r.path(p.name), First: p.first, Last: p.last, Size: p.size,
				Open: func() (io.ReadCloser, error) { return r.openPiece(p) }})
		}
	}
	return t, last, nil
}

// View returns the trail and the control file as of its head, from one listing.
func (r *Reader) View() (*trail.Trail, *control.Control, error) {
	t, last, err := r.list()
	if err != nil {
		return nil, nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.control == nil || r.last != last {
		c, err := r.rebuild(t, last)
		if err != nil {
			return nil, nil, err
		}
		r.control, r.last = c, last
	}
	c := clone(r.control)
	if t.First == 0 && last.last != 0 {
		t.First = t.Segments[0].First // an archive without its markers
	} else if t.First == 0 {
		t.First = c.FirstBlock
	}
	head := c.Head
	t.Head, t.Database, c.FirstBlock = &head, c.Database, t.First
	return t, c, nil
}

func clone(c *control.Control) *control.Control {
	copied := *c
	copied.Areas, copied.OpenRuns, copied.Archives = slices.Clone(c.Areas), slices.Clone(c.OpenRuns), slices.Clone(c.Archives)
	return &copied
}

func (r *Reader) rebuild(t *trail.Trail, last piece) (*control.Control, error) {
	c, err := control.Rebuild(t)
	if damage, ok := errors.AsType[*trail.Damage](err); ok && damage.Torn && last.last == 0 && damage.Segment == r.path(last.name) && c != nil {
		r.say.WarnOnce("%s ends in a write that was never finished; it is good up to serial %d", damage.Segment, c.Head.Serial)
		err = nil
	}
	switch {
	case errors.Is(err, record.ErrDamaged):
		return nil, fmt.Errorf("%w\nuse another archive; or, to read this one as far as it is sound, move that object and all later ones out of its trail/", err)
	case err != nil:
		return nil, err
	case last.last != 0 && c.Head.Block != last.last:
		return nil, record.Damagedf("%s does not end where its name says", r.path(last.name))
	}
	return c, nil
}

// Control returns the control file as of the archive's head.
func (r *Reader) Control() (*control.Control, error) {
	_, c, err := r.View()
	return c, err
}

// Trail returns the archive's trail. So long as its end can be told, damage is left for those who meet it.
func (r *Reader) Trail() (*trail.Trail, error) {
	t, _, err := r.View()
	if !errors.Is(err, record.ErrDamaged) {
		return t, err
	}
	t, last, failed := r.list()
	if failed != nil {
		return nil, err
	}
	end, failed := t.End()
	if failed != nil || end.Block < last.last {
		return nil, err
	}
	t.Head = &end
	return t, nil
}

// Dumps lists the archive's dumps. An encrypted one's size is that of its object.
func (r *Reader) Dumps() ([]store.File, error) {
	dumps, err := r.listDumps(r.ctx)
	if err != nil {
		return nil, about(r.Archive, err)
	}
	files := make([]store.File, len(dumps))
	for i, d := range dumps {
		if err := r.checkKey(d.object); err != nil {
			return nil, err
		}
		files[i] = store.File{Name: d.dump, Path: r.path(d.object), Size: d.size,
			Open: func() (io.ReadCloser, error) { return r.open(d.object) }}
	}
	slices.SortFunc(files, func(a, b store.File) int { return strings.Compare(a.Name, b.Name) })
	return files, nil
}

// SegmentStart returns the first block of the last object, at or before a block, that opens as a
// segment does, with a copy of the control file. It returns the trail's first block if none does.
func SegmentStart(t *trail.Trail, block uint64) (uint64, error) {
	for i := len(t.Segments) - 1; i > 0; i-- {
		if t.Segments[i].First > block {
			continue
		}
		cursor := t.Segment(i)
		h, err := cursor.Next()
		cursor.Close()
		if err != nil {
			return 0, err
		}
		if h.Flags&trail.HasState != 0 {
			return h.Block, nil
		}
	}
	return t.Segments[0].First, nil
}
