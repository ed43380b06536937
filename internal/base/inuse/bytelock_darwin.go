package inuse

// F_OFD_SETLK, F_OFD_SETLKW and F_OFD_GETLK, which package unix lacks here.
const (
	setLock  = 90
	waitLock = 91
	testLock = 92
)
