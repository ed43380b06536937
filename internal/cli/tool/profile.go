package tool

import (
	"os"
	"runtime/pprof"
)

// profile writes a CPU profile to $AFTERLOOK_PROFILE, if that is set, until stop is called.
func profile() (stop func()) {
	path := os.Getenv("AFTERLOOK_PROFILE")
	if path == "" {
		return func() {}
	}
	f, err := os.Create(path)
	if err == nil {
		err = pprof.StartCPUProfile(f)
	}
	if err != nil {
		Say.Warn("no profile: %v", err)
	}
	return pprof.StopCPUProfile
}
