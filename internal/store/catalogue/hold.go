package catalogue

import (
	"errors"
	"syscall"
	"time"

	"afterlook/internal/base/disk"
	"afterlook/internal/base/fault"
	"afterlook/internal/store"
)

// Hold keeps prune away from a database's dumps and trail until the lock is released. For an archive the lock is nil.
func Hold(src store.Source) (*disk.Lock, error) {
	db, local := src.(*store.DB)
	if !local {
		return nil, nil
	}
	lock, err := disk.TakeLock(db.Path(store.HistoryLock), disk.Shared, time.Minute)
	if errors.Is(err, syscall.EROFS) { // nor can anything be pruned there
		return nil, nil
	}
	return lock, fault.IfLocked(err, "ctlfile prune is running; try again when it has finished")
}
