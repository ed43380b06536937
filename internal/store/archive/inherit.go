package archive

import (
	"fmt"
	"slices"
	"strings"

	"afterlook/formats/control"
)

// Identify finds this archive among those of a control file that was read from it, however it was spelt
// then. It returns the archive as it is reached now, and the database's other archives.
func (r *Reader) Identify(c *control.Control) (self control.Archive, others []control.Archive, err error) {
	m, err := r.listMarkers(r.ctx)
	if err != nil {
		return self, nil, about(r.Archive, err)
	}
	pieces, err := r.pieces()
	if err != nil {
		return self, nil, err
	}
	sealed := strings.HasSuffix(pieces[len(pieces)-1].name, sealedSuffix)
	self = r.Archive
	self.Recipients = nil
	for _, conf := range c.Archives {
		same := conf.Location == r.Location && conf.Endpoint == r.Endpoint || SameDirectory(conf.Location, r.Location) ||
			slices.ContainsFunc(m.owners, func(o owner) bool { return o.key == key(conf) })
		if !same {
			others = append(others, conf)
		}
		// A copy that came without its markers is encrypted to the keys of any encrypted archive.
		if sealed && len(conf.Recipients) > 0 && (same || self.Recipients == nil) {
			self.Recipients = conf.Recipients
		}
	}
	if sealed && self.Recipients == nil {
		return self, nil, fmt.Errorf("archive %s is encrypted, but its trail does not say to whom; read it with dumpr --from and auditcat --from", r.Location)
	}
	return self, others, nil
}

// Seize makes c the owner of the archive that it was read from, whoever owned it. Self comes from Identify.
func (r *Reader) Seize(c *control.Control, self control.Archive) error {
	p := &place{self, r.objects}
	m, err := p.listMarkers(r.ctx)
	if err == nil {
		err = m.checkDatabase(c)
	}
	if err == nil {
		err = p.claim(r.ctx, r.say, c, m)
	}
	return about(self, err)
}
