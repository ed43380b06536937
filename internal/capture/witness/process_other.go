//go:build !linux

package witness

import "afterlook/formats/record"

// CanDescribe reports whether the system says what its processes are.
func CanDescribe() bool { return false }

func imageOf(int) (string, bool)              { return "", false }
func describe(pid int) *process               { return &process{Process: record.Process{PID: pid}} }
func countersOf(int, string) (counters, bool) { return counters{}, false }
func hasOpen(int, string) bool                { return false }
func canInspect(int) bool                     { return false }
func writtenUnder(int) (string, int64)        { return "", 0 }
func treeOf(int) (string, string)             { return "", "" }

type fileLocks struct{}

func (a *area) fileLockHolder() int { return -1 }

func seesEveryProcess() bool { return false }
