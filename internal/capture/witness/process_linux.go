package witness

import (
	"os"
	"os/user"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"afterlook/formats/record"
)

// CanDescribe reports whether the system says what its processes are. A /proc of another pid namespace describes the wrong ones.
var CanDescribe = sync.OnceValue(func() bool {
	self, _ := os.Readlink("/proc/self")
	return self == strconv.Itoa(os.Getpid())
})

// seesEveryProcess reports whether we are in the machine's first pid namespace, whose number is fixed.
var seesEveryProcess = sync.OnceValue(func() bool {
	namespace, _ := os.Readlink("/proc/self/ns/pid")
	return namespace == "pid:[4026531836]"
})

// readProc returns the start of a file about a process, or "".
func readProc(pid int, name string) string {
	if !CanDescribe() {
		return ""
	}
	fd, err := unix.Open("/proc/"+strconv.Itoa(pid)+"/"+name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return ""
	}
	defer func() { _ = unix.Close(fd) }()
	var buf [4096]byte
	n, _ := unix.Read(fd, buf[:])
	return string(buf[:max(n, 0)])
}

// stat is /proc/PID/stat.
type stat struct {
	name   string
	fields []string
}

// Its fields, as proc_pid_stat(5) numbers them.
const (
	statParent      = 4
	statChildFaults = 11
	statStart       = 22
	statMemory      = 23
	statArguments   = 48
)

func statOf(pid int) (stat, bool) {
	text := readProc(pid, "stat")
	// The name, in brackets, may hold anything.
	from, to := strings.IndexByte(text, '('), strings.LastIndexByte(text, ')')
	if from < 0 || to < from {
		return stat{}, false
	}
	s := stat{text[from+1 : to], strings.Fields(text[to+1:])}
	return s, len(s.fields) >= statArguments-2
}

func (s stat) field(number int) string { return s.fields[number-3] }

func (s stat) image() string { return s.field(statStart) + " " + s.field(statArguments) + " " + s.name }

// imageOf reports false for a process that has gone, or has given up its memory on the way out.
func imageOf(pid int) (string, bool) {
	s, ok := statOf(pid)
	if !ok || s.field(statMemory) == "0" {
		return "", false
	}
	return s.image(), true
}

// valueIn returns the words after a key in a file such as /proc/PID/status, and "" for any that are missing.
func valueIn(text, key string) (first, second string) {
	_, rest, _ := strings.Cut(text, "\n"+key+":")
	line, _, _ := strings.Cut(rest, "\n")
	words := append(strings.Fields(line), "", "")
	return words[0], words[1]
}

// describe says what it can about a process, or about the one that a thread belongs to.
func describe(pid int) *process {
	arguments := readProc(pid, "cmdline") // first, as it is the first to go
	status := readProc(pid, "status")
	group, _ := valueIn(status, "Tgid")
	if id, err := strconv.Atoi(group); err == nil {
		pid = id
	}
	p := &process{Process: record.Process{PID: pid, Unit: unitOf(readProc(pid, "cgroup"))}}
	login := readProc(pid, "loginuid")
	if arguments == "" {
		arguments = strings.TrimSuffix(readProc(pid, "comm"), "\n")
	}
	p.Command = commandOf(strings.Split(strings.TrimSuffix(arguments, "\x00"), "\x00"))
	uid, _ := valueIn(status, "Uid")
	var caller string
	for try := 0; try < 3 && p.Ancestors == nil && status != ""; try++ { // an ancestor may end as we walk
		p.Ancestors, caller = ancestorsOf(pid)
	}
	const noLogin = "4294967295"
	if login != "" && login != noLogin {
		uid = login
	} else if caller != "" {
		uid = caller
	}
	p.User = userName(uid)
	return p
}

// ancestorsOf also returns the uid that called the outermost sudo among them, if there is one.
func ancestorsOf(pid int) (ancestors []int, caller string) {
	for pid != 0 && len(ancestors) < maxGenerations {
		s, ok := statOf(pid)
		if !ok {
			return nil, ""
		}
		ancestors = append(ancestors, pid)
		parent, _ := strconv.Atoi(s.field(statParent))
		if s.name == "sudo" {
			if _, effective := valueIn(readProc(pid, "status"), "Uid"); effective == "0" { // anyone can take the name
				caller, _ = valueIn(readProc(parent, "status"), "Uid")
			}
		}
		pid = parent
	}
	if pid != 0 {
		return nil, ""
	}
	return ancestors, caller
}

var userNames sync.Map

func userName(uid string) string {
	if name, ok := userNames.Load(uid); ok {
		return name.(string)
	}
	name := uid
	if u, err := user.LookupId(uid); err == nil {
		name = u.Username
	}
	userNames.Store(uid, name)
	return name
}

// canInspect reports whether we may see which files a process has open.
func canInspect(pid int) bool {
	return unix.Access("/proc/"+strconv.Itoa(pid)+"/fd", unix.R_OK) == nil
}

func childrenOf(pid int) (children []string) {
	threads, _ := os.ReadDir("/proc/" + strconv.Itoa(pid) + "/task")
	const maxThreads = 64 // each costs a read, and a program with more does not fork to go on in the child
	for _, thread := range threads[:min(len(threads), maxThreads)] {
		children = append(children, strings.Fields(readProc(pid, "task/"+thread.Name()+"/children"))...)
	}
	return children
}

func countersOf(pid int, image string) (counters, bool) {
	bytes, _ := valueIn(readProc(pid, "io"), "wchar")
	written, err := strconv.ParseInt(bytes, 10, 64)
	children := strings.Join(childrenOf(pid), " ")
	s, ok := statOf(pid)
	if err != nil || !ok || s.image() != image {
		return counters{}, false
	}
	return counters{written, children, s.field(statChildFaults)}, true
}

// maxTree is how many of a run's processes are looked at.
const maxTree = 32

// treeOf returns text that changes whenever a descendant of a process starts or ends,
// and text that changes whenever one reads or writes. They are "" if that is not known.
func treeOf(root int) (members, activity string) {
	if root == 0 {
		return "", ""
	}
	tree := childrenOf(root)
	for i := 0; i < len(tree); i++ {
		pid, _ := strconv.Atoi(tree[i])
		counts := readProc(pid, "io")
		s, ok := statOf(pid)
		if counts == "" || !ok || i == maxTree {
			return "", ""
		}
		members += tree[i] + ":" + s.field(statChildFaults) + " "
		activity += counts
		tree = append(tree, childrenOf(pid)...)
	}
	return members, members + activity
}

// writtenUnder returns how many bytes a process's descendants have written, living or not. The count can be compared
// with another that has the same basis, which changes when one of the process's own children comes or goes, and is "" if it is not known.
func writtenUnder(root int) (basis string, written int64) {
	left := maxTree
	var add func(children []string) bool
	add = func(children []string) bool {
		for _, child := range children {
			pid, _ := strconv.Atoi(child)
			left--
			// Its own count comes last, as that takes over the count of any child that it waits for meanwhile.
			if left < 0 || !add(childrenOf(pid)) {
				return false
			}
			bytes, _ := valueIn(readProc(pid, "io"), "wchar")
			n, err := strconv.ParseInt(bytes, 10, 64)
			if err != nil && isAlive(pid) {
				return false
			}
			written += n
		}
		return true
	}
	children := childrenOf(root)
	if !add(children) {
		return "", 0
	}
	s, ok := statOf(root)
	if !ok || len(children) == 0 && s.field(statChildFaults) == "0" {
		return "", 0
	}
	return strings.Join(append(children, s.field(statChildFaults)), " "), written
}
