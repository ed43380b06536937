package flatfile

import (
	"bytes"
	"fmt"
	"slices"
)

const (
	enough      = 8 // fewer bytes could match anywhere
	longestWord = 16
)

// shift is how far other changes have moved the hunks from the first that they moved on.
type shift struct{ first, by int64 }

// placement decides whether each hunk's bytes are still in their place.
type placement struct {
	file  *rope
	drift int64 // how much longer the file is than the transaction expects
	paged bool

	reason    string // the first conflict
	ambiguous bool   // it is that the bytes fit in two places
	shift     shift

	checked      int64
	end, coreEnd int64 // of the previous hunk
	found        []byte
}

// read returns what the file has of n bytes at offset. Pages run on in zeros past its end.
func (p *placement) read(offset int64, n int) ([]byte, error) {
	p.found = slices.Grow(p.found[:0], n)[:n]
	have := max(0, min(int64(n), p.file.size()-offset))
	clear(p.found[have:])
	if !p.paged {
		p.found = p.found[:have]
	}
	return p.found, readAt(p.file, p.found[:have], offset)
}

func (p *placement) check(h *hunk) (err error) {
	if p.reason != "" {
		return nil
	}
	h.offset += p.shift.by
	if p.reason, err = p.inPlace(h); p.reason != "" && !p.ambiguous && err == nil {
		var moved bool
		if moved, err = p.hasMoved(h); moved {
			p.reason, p.shift = "", shift{p.checked, p.drift}
			h.offset, p.drift = h.offset+p.drift, 0
		}
	}
	p.checked++
	p.end, p.coreEnd = h.offset+int64(len(h.from)), h.core().end
	return err
}

// inPlace says why the hunk cannot be made where it is.
func (p *placement) inPlace(h *hunk) (reason string, err error) {
	follows := h.offset == p.end && p.end > 0
	found, err := p.read(h.offset, len(h.from))
	if err != nil {
		return "", err
	}
	start, end := h.guarded()
	if len(found) < end || !bytes.Equal(found[start:end], h.from[start:end]) {
		return fmt.Sprintf("the bytes at offset %d are %s, but the change expects %s: they have been changed or moved",
			h.offset+int64(start), excerpt(found[min(start, len(found)):min(end, len(found))]), excerpt(h.from[start:end])), nil
	}
	if atEnd := h.core().end == p.file.size()-p.drift; atEnd && p.drift > 0 && len(h.from) != len(h.to) && h.binary() {
		return fmt.Sprintf("the file has grown past offset %d, and the change would move what was written there", h.core().end), nil
	}
	placed := p.anchored(h, found, follows)
	if moved := h.offset + p.drift; placed && p.drift != 0 && moved >= 0 && len(h.from) > 0 && !follows {
		// If the bytes are also where a change before them would have pushed them, either place could be the one.
		if found, err = p.read(moved, len(h.from)); err != nil {
			return "", err
		}
		p.ambiguous = bytes.Equal(found, h.from)
	}
	if !placed || p.ambiguous {
		return fmt.Sprintf("the file has changed around offset %d, so the place of the change cannot be told", h.core().start), nil
	}
	return "", nil
}

// hasMoved reports whether the hunk's lines, and all that it has after them, are
// as far from the end of a text file as they were. It looks nowhere else: a
// search could find a copy of lines that have themselves been changed since.
func (p *placement) hasMoved(h *hunk) (bool, error) {
	start := bytes.LastIndexByte(h.from[:h.lead], '\n') + 1
	at, want := h.offset+p.drift+int64(start), h.from[start:]
	if p.drift == 0 || p.paged || h.binary() || len(want) == 0 || at < p.coreEnd {
		return false, nil
	}
	if len(want) < enough && at+int64(len(want)) != p.file.size() {
		return false, nil
	}
	if atLineStart := start > 0 || h.offset == 0 || h.lead < longestWord; atLineStart && at > 0 {
		at, want = at-1, append([]byte{'\n'}, want...)
	}
	found, err := p.read(at, len(want))
	return err == nil && bytes.Equal(found, want), err
}

func (h *hunk) binary() bool { return isBinary(h.from) || isBinary(h.to) }

// anchored reports whether the margins show that the hunk has not shifted.
func (p *placement) anchored(h *hunk, found []byte, follows bool) bool {
	core := len(h.from) - h.trail
	before := bytes.Equal(found[:h.lead], h.from[:h.lead])
	after := bytes.Equal(found[core:], h.from[core:])
	switch {
	case before && (follows || core >= enough || h.offset == 0 && core > 0),
		after && len(h.from)-h.lead >= enough,
		before && after && (len(h.from) > 0 || p.drift == 0):
		return true
	case p.drift != 0 || len(found) < len(h.from):
		return false
	}
	same := 0
	for i := range found {
		if found[i] == h.from[i] {
			same++
		}
	}
	return core > h.lead && 3*same >= len(found)
}

// guarded is the part of from that must be as it was: what changed and, in
// text, the rest of a word that it is part of. Otherwise undoing 10 -> 12 on
// a later 52 would give 50, which nobody wrote.
func (h *hunk) guarded() (start, end int) {
	start, end = h.lead, len(h.from)-h.trail
	if h.lead+h.trail == 0 || isBinary(h.from) {
		return start, end
	}
	if from, to := h.from[start:end], h.to[start:len(h.to)-h.trail]; bytes.IndexByte(from, '\n') >= 0 || bytes.IndexByte(to, '\n') >= 0 {
		return h.guardedLines(from, to)
	}
	if inWord(h.from, start) || inWord(h.to, start) {
		i := start
		for inWord(h.from, i-1) && start-i < longestWord {
			i--
		}
		if start-i < longestWord && inWord(h.from, start-1) {
			start = i
		}
	}
	if inWord(h.from, end-1) || inWord(h.to, len(h.to)-h.trail-1) {
		i := end
		for inWord(h.from, i) && i-end < longestWord {
			i++
		}
		if i-end < longestWord {
			end = min(i+1, len(h.from)) // with the byte that ends the word, or it could have grown
		}
	}
	return start, end
}

// guardedLines takes in all of the lines that a change joins or parts, since it
// would otherwise move a later edit of one of them onto another.
func (h *hunk) guardedLines(from, to []byte) (start, end int) {
	start, end = bytes.LastIndexByte(h.from[:h.lead], '\n')+1, h.lead+len(from)
	endsLine := func(core []byte) bool {
		return len(core) == 0 && start == h.lead || bytes.HasSuffix(core, []byte("\n"))
	}
	if endsLine(from) && endsLine(to) {
		return start, end
	}
	if n := bytes.IndexByte(h.from[end:], '\n'); n >= 0 {
		return start, end + n + 1
	}
	return start, len(h.from)
}

func isBinary(b []byte) bool {
	return slices.ContainsFunc(b, func(c byte) bool { return c < '\t' || c > '\r' && c < ' ' && c != 0x1b })
}

func inWord(b []byte, i int) bool {
	if i < 0 || i >= len(b) {
		return false
	}
	c := b[i]
	return c >= '0' && c <= '9' || c|0x20 >= 'a' && c|0x20 <= 'z' || c == '.' || c >= 0x80
}

func excerpt(b []byte) string {
	const longest = 32
	if len(b) > longest {
		return fmt.Sprintf("%q…", b[:longest])
	}
	return fmt.Sprintf("%q", b)
}
