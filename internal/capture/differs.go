package capture

import (
	"slices"
	"sync"

	"afterlook/internal/sqlite/rowdiff"
)

const (
	// keptDiffers is how many small databases keep their differ, with its page map and caches, between transactions.
	keptDiffers = 32
	// smallFile is the size up to which a page map is quickly made again.
	smallFile = 16 << 20
)

// differCache bounds the memory of many databases that are each changed now and then.
type differCache struct {
	mu     sync.Mutex
	recent []keptDiffer // the oldest first
}

type keptDiffer struct {
	owner  *database
	differ *rowdiff.Differ
}

var differs differCache

// take returns a database's differ, or nil, and no longer keeps it.
func (c *differCache) take(owner *database) *rowdiff.Differ {
	c.mu.Lock()
	defer c.mu.Unlock()
	at := slices.IndexFunc(c.recent, func(k keptDiffer) bool { return k.owner == owner })
	if at < 0 {
		return nil
	}
	differ := c.recent[at].differ
	c.recent = slices.Delete(c.recent, at, at+1)
	return differ
}

func (c *differCache) keep(owner *database, differ *rowdiff.Differ) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.recent) == keptDiffers {
		c.recent = slices.Delete(c.recent, 0, 1)
	}
	c.recent = append(c.recent, keptDiffer{owner, differ})
}
