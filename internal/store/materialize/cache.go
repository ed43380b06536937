package materialize

import (
	"cmp"
	"slices"

	"afterlook/formats/record"
	"afterlook/internal/base/overlay"
)

const (
	unitSize   = 4096
	cacheUnits = 40 << 20 / unitSize
)

// cache gathers edits to the jobs' files, a unit at a time, in one allowance of memory for them all.
//
// It keeps each job's checksum current without hashing at every edit: a unit's share
// is taken out when the unit is loaded, and put back when it is written.
type cache struct {
	index map[unitKey]*unit
	units []*unit
	hand  int // the next unit that eviction looks at
	last  *unit
}

type unitKey struct {
	job    *Job
	number int64
}

type unit struct {
	unitKey
	reused bool // since eviction last looked at it
	data   *[unitSize]byte
}

// patch writes a run's new bytes at an offset of a job's file.
func (c *cache) patch(j *Job, offset int64, run *record.Run) error {
	for left, data := run.Len(), run.New; left > 0; {
		u, err := c.unit(unitKey{j, offset / unitSize})
		if err != nil {
			return err
		}
		to := u.data[offset%unitSize:]
		to = to[:min(len(to), left)]
		n := copy(to, data)
		clear(to[n:])
		left, data, offset = left-len(to), data[n:], offset+int64(len(to))
	}
	return nil
}

func (c *cache) unit(key unitKey) (*unit, error) {
	if c.last != nil && c.last.unitKey == key {
		return c.last, nil
	}
	if u := c.index[key]; u != nil {
		u.reused, c.last = true, u
		return u, nil
	}
	u, err := c.free()
	if err != nil {
		return nil, err
	}
	offset := key.number * unitSize
	if offset >= key.job.length {
		clear(u.data[:])
	} else if err := overlay.ReadPadded(key.job.File, u.data[:], offset); err != nil {
		return nil, err
	}
	key.job.sum -= record.SumOf(offset, u.data[:])
	u.unitKey, c.index[key], c.last = key, u, u
	return u, nil
}

// free returns a unit that holds nothing. When memory is full, it evicts one that was not used a second time.
func (c *cache) free() (*unit, error) {
	if len(c.units) < cacheUnits {
		c.units = append(c.units, &unit{data: new([unitSize]byte)})
		return c.units[len(c.units)-1], nil
	}
	for {
		u := c.units[c.hand]
		c.hand = (c.hand + 1) % len(c.units)
		if !u.reused {
			return u, c.write(u)
		}
		u.reused = false
	}
}

func (c *cache) write(u *unit) error {
	j, offset := u.job, u.number*unitSize
	delete(c.index, u.unitKey)
	j.sum += record.SumOf(offset, u.data[:])
	if offset >= j.length && overlay.IsZero(u.data[:]) {
		return nil
	}
	j.length = max(j.length, offset+unitSize)
	_, err := j.File.WriteAt(u.data[:], offset)
	return err
}

// flush writes out one job's units or, if that is nil, all.
func (c *cache) flush(only *Job) error {
	var kept, going []*unit
	for _, u := range c.units {
		if only == nil || u.job == only {
			going = append(going, u)
		} else {
			kept = append(kept, u)
		}
	}
	c.units, c.hand, c.last = kept, 0, nil
	slices.SortFunc(going, func(a, b *unit) int { return cmp.Compare(a.number, b.number) })
	for _, u := range going {
		if err := c.write(u); err != nil {
			return err
		}
	}
	return nil
}
