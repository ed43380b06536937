// Changefeed keeps FILE as a feed of the nearest database's changes, in JSON Lines: first
// a snapshot of its rows, then each transaction as it is logged. It can be killed at any moment.
//
//	go run ./formats/examples/changefeed FILE
//
// The rule that any consumer needs: store each commit's cursor together with what the
// transaction did, and resume from that. Here both are in one file, and whatever
// follows the last commit is cut off. A database would use one transaction for both.
package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"

	"afterlook/formats/record"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: changefeed FILE")
	}
	err := run(os.Args[1])
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(failed.ExitCode()) // the tool has said why; 4 means that the cursor is not in this history
	} else if err != nil {
		log.Fatal("changefeed: ", err)
	}
}

func run(name string) error {
	file, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	cursor, err := resume(file)
	f := feed{file: file, out: bufio.NewWriter(file)}
	if err == nil && cursor == "" {
		cursor, err = f.snapshot()
	}
	if err != nil {
		return err
	}
	return read(func(raw record.Raw) error {
		if t := raw.Type(); t == record.TypeBegin || t == record.TypeCommit || t.IsChange() && t != record.TypePage {
			return f.add(raw)
		}
		return nil
	}, f.sync, "auditcat", "--since", cursor, "--follow")
}

// resume cuts the file back to its last commit, and returns that commit's cursor.
func resume(file *os.File) (cursor string, err error) {
	var offset, committed int64
	for in := bufio.NewReader(file); ; {
		line, err := in.ReadBytes('\n')
		if err == io.EOF { //nolint:errorlint // ReadBytes returns it bare
			return cursor, file.Truncate(committed)
		} else if err != nil {
			return "", err
		}
		offset += int64(len(line))
		var rec struct{ Type, Cursor string }
		if json.Unmarshal(line, &rec) == nil && rec.Type == string(record.TypeCommit) {
			cursor, committed = rec.Cursor, offset
		}
	}
}

type feed struct {
	file *os.File
	out  *bufio.Writer
}

func (f feed) add(raw record.Raw) error {
	line, err := raw.AppendJSON(f.out.AvailableBuffer())
	if err == nil {
		_, err = f.out.Write(append(line, '\n'))
	}
	return err
}

func (f feed) sync() error { return errors.Join(f.out.Flush(), f.file.Sync()) }

// snapshot adds every row as of the latest commit, as one transaction, and returns that commit's cursor.
func (f feed) snapshot() (cursor string, err error) {
	cursor = "0" // a history with no commit yet
	err = read(func(raw record.Raw) error {
		if raw.Type() == record.TypeCommit {
			cursor = string(raw.Text("cursor"))
		}
		return nil
	}, nil, "auditcat", "--last", "1")
	if err != nil {
		return "", err
	}
	fmt.Fprintln(f.out, `{"type":"begin","note":"snapshot"}`)
	err = read(func(raw record.Raw) error {
		if raw.Type().IsChange() {
			return f.add(raw)
		}
		return nil
	}, nil, "dumpr", "--records", "--at", cursor)
	if err != nil {
		return "", err
	}
	fmt.Fprintf(f.out, `{"type":"commit","cursor":%q}`+"\n", cursor)
	return cursor, f.sync()
}

// read visits the records that a tool writes, and calls idle before it waits for more.
func read(visit func(record.Raw) error, idle func() error, tool string, args ...string) error {
	cmd := exec.Command(tool, append(args, "--quiet")...)
	cmd.Stderr = os.Stderr
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return err
	}
	r, err := record.NewReader(out)
	if err == nil {
		r.OnIdle(idle)
	}
	for err == nil {
		var raw record.Raw
		if raw, err = r.Next(); err == nil {
			err = visit(raw)
		}
	}
	if err == io.EOF { //nolint:errorlint // the reader returns it bare, and only for a stream that is whole
		err = nil
	}
	_ = out.Close() // so that a tool which is still writing stops
	return errors.Join(cmd.Wait(), err)
}
