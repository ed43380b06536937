package inuse

import "golang.org/x/sys/unix"

const (
	setLock  = unix.F_OFD_SETLK
	waitLock = unix.F_OFD_SETLKW
	testLock = unix.F_OFD_GETLK
)
