package inuse

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

func TestFileThatTookOverAnInodeIsAnotherFile(t *testing.T) {
	held, err := os.Create(filepath.Join(t.TempDir(), "held"))
	if err != nil {
		t.Fatal(err)
	}
	defer held.Close()
	holder := exec.Command("cat")
	holder.Stdout = held
	input, err := holder.StdinPipe()
	if err == nil {
		err = holder.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = input.Close(), holder.Wait() }()

	if got := Writers(held.Name()); len(got) != 1 || got[0].PID != holder.Process.Pid {
		t.Fatalf("the writers are %v, want process %d", got, holder.Process.Pid)
	}
	id, born, _ := identify(held.Name())
	if born == 0 {
		t.Skip("this file system keeps no birth times")
	}
	scanDescriptors(map[fileID]file{id: {"replaced", born - 1}}, func(pid int, _ fileID) {
		t.Errorf("process %d was taken to have the inode's earlier file open", pid)
	})
}
