package child

import "golang.org/x/sys/unix"

// adoptOrphans does nothing here: they go to launchd.
func adoptOrphans() {}

// children maps each process to its children that have not ended.
func children() map[int][]int {
	const zombie = 5
	found := map[int][]int{}
	all, _ := unix.SysctlKinfoProcSlice("kern.proc.all")
	for i := range all {
		if p := &all[i]; p.Proc.P_stat != zombie {
			found[int(p.Eproc.Ppid)] = append(found[int(p.Eproc.Ppid)], int(p.Proc.P_pid))
		}
	}
	return found
}
