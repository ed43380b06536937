package capture

import (
	"afterlook/formats/control"
	"afterlook/internal/base/overlay"
	"afterlook/internal/capture/shadow"
)

// images is an area's last logged state, and over it the change in the making.
type images struct {
	area   *Area
	shadow *shadow.Shadow
	after  *overlay.Image
}

// OpenShadow makes sure that the shadow is open and that nothing else has written to it.
func (m *images) OpenShadow() error {
	if m.shadow != nil && !m.shadow.Intact() {
		m.Distrust()
	}
	if m.shadow != nil {
		return nil
	}
	if m.area.Shadow.Serial < m.area.Serial || m.area.Shadow.Stamp == "" { // it will be caught up from the trail
		if err := m.area.log.Flush(); err != nil {
			return err
		}
	}
	return m.use(shadow.Open(m.area.db, &m.area.Area))
}

func (m *images) use(s *shadow.Shadow, err error) error {
	if err == nil {
		m.shadow, m.after = s, overlay.New(s.Image, s.Size(), m.area.db.Path())
	}
	return err
}

// discard forgets the change in the making.
func (m *images) discard() {
	if m.shadow != nil {
		m.after.Reset(m.shadow.Size())
	}
}

// Distrust has the shadow proved, and rebuilt if need be, before its next use.
func (m *images) Distrust() {
	m.closeShadow()
	m.area.kind.forget()
	m.area.Shadow.Stamp = "distrusted"
}

func (m *images) closeShadow() {
	if m.shadow != nil {
		m.after.Reset(0)
		m.shadow.Close()
	}
	m.shadow, m.after = nil, nil
}

// Rest frees what an idle area holds for logging. It does nothing until the shadow is Settled.
func (m *images) Rest() {
	if m.Settled() {
		m.closeShadow()
	}
}

// Unmoved is how many bytes of changes wait for MoveShadow.
func (m *images) Unmoved() int64 {
	if m.shadow == nil {
		return 0
	}
	return m.shadow.Dirty()
}

// Settled reports whether MoveShadow has nothing left to do.
func (m *images) Settled() bool { return m.shadow == nil || m.shadow.Settled() }

// MoveShadow brings the shadow's file up to the trail, which must be durable; with settle, durably.
func (m *images) MoveShadow(settle bool) error {
	if m.shadow == nil || !m.shadow.Intact() { // moving would hide the stranger's write from OpenShadow
		return nil
	}
	replaced, err := m.shadow.Move()
	if err != nil || !settle && !replaced {
		return err
	}
	settled, err := m.shadow.Settle()
	if err == nil {
		m.area.Shadow = control.Shadow{Serial: m.area.Serial, Stamp: settled}
	}
	return err
}
