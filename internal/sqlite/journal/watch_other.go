//go:build !linux

package journal

func onWrites(_ string, notice func()) (stop func()) { return poll(notice) }
