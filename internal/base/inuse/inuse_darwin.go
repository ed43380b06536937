package inuse

import (
	"os"
	"os/exec"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Scan is By for many files.
func Scan(paths ...string) map[string][]Process {
	found := map[string][]Process{}
	for _, path := range paths {
		// lsof exits 1 when it finds nothing.
		out, _ := exec.Command("/usr/sbin/lsof", "-F", "pc", "--", path).Output()
		pid := 0
		for line := range strings.SplitSeq(string(out), "\n") {
			if number, ok := strings.CutPrefix(line, "p"); ok {
				pid, _ = strconv.Atoi(number)
			} else if name, ok := strings.CutPrefix(line, "c"); ok && pid != os.Getpid() {
				found[path] = append(found[path], Process{pid, name})
			}
		}
	}
	return found
}

func (p Process) writes(path string) bool {
	out, _ := exec.Command("/usr/sbin/lsof", "-F", "a", "-a", "-p", strconv.Itoa(p.PID), "--", path).Output()
	return strings.Contains(string(out), "\naw") || strings.Contains(string(out), "\nau")
}

func parentOf(pid int) (parent int, alive bool) {
	info, err := unix.SysctlKinfoProc("kern.proc.pid", pid)
	if err != nil {
		return 0, false
	}
	return int(info.Eproc.Ppid), true
}

func askKernel(*os.File) (open, known bool) { return false, false }
