package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"afterlook/examples/shop/workload"
)

// site is a directory with a shop.db. The work is all done by other processes,
// because a child's peak memory is never reported as less than its parent's.
type site struct {
	*bench
	dir     string
	txns    int
	seed    int
	history *history
}

// site returns the audited shop of that name, making it the first time, at a fraction of the full size.
func (b *bench) site(name string, divisor int) *site {
	if b.sites[name] == nil {
		s := &site{bench: b, dir: filepath.Join(b.dir, name), txns: b.txns / divisor}
		check(os.Mkdir(s.dir, 0o700))
		s.timed("shop.db", "shop make shop.db %d", b.size/int64(divisor)/workload.BytesPerOrder)
		s.run("ctlfile init -q shop.db")
		s.run("dumpw -q")
		b.sites[name] = s
	}
	return b.sites[name]
}

func (b *bench) large() *site { return b.site("large", 1) }

// small has a tenth of the rows, and gets a tenth of the transactions.
func (b *bench) small() *site { return b.site("small", 10) }

func (s *site) path(name string) string { return filepath.Join(s.dir, name) }

// peak is the most memory that a program has held, and the command line that made it.
type peak struct {
	bytes int64
	line  string
}

// process is a program whose peak memory is noted when it ends.
type process struct {
	*exec.Cmd
	peaks  map[string]peak
	stderr bytes.Buffer
}

// command cuts a line into words. What stands in single quotes at its end is one word.
func (s *site) command(line string) *process {
	line, quoted, found := strings.Cut(line, "'")
	words := strings.Fields(line)
	if found {
		words = append(words, strings.TrimSuffix(quoted, "'"))
	}
	p := &process{Cmd: exec.CommandContext(s.ctx, words[0], words[1:]...), peaks: s.peaks}
	p.Dir, p.Stderr = s.dir, &p.stderr
	p.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + s.bench.dir, "TMPDIR=" + s.bench.dir, "RESTIC_PASSWORD=bench"}
	for i, word := range p.Args { // Litestream's URLs must be absolute
		p.Args[i] = strings.Replace(word, "file://./", "file://"+s.dir+"/", 1)
	}
	return p
}

// finish takes the result of Wait.
func (p *process) finish(err error) error {
	line := strings.Join(p.Args, " ")
	if err != nil {
		return fmt.Errorf("%s: %w\n%s", line, err, &p.stderr)
	}
	resident := p.ProcessState.SysUsage().(*syscall.Rusage).Maxrss
	if runtime.GOOS != "darwin" {
		resident *= 1024
	}
	if resident > p.peaks[p.Args[0]].bytes {
		p.peaks[p.Args[0]] = peak{resident, line}
	}
	return nil
}

// pipeline runs commands that are joined by " | ", without a shell, which would hide how much memory each took.
func (s *site) pipeline(out io.Writer, line string) {
	var processes []*process
	var ends []*os.File
	for i, part := range strings.Split(line, " | ") {
		processes = append(processes, s.command(part))
		if i > 0 {
			r, w, err := os.Pipe()
			check(err)
			processes[i-1].Stdout, processes[i].Stdin, ends = w, r, append(ends, r, w)
		}
	}
	processes[len(processes)-1].Stdout = out
	var errs []error
	for _, p := range processes {
		errs = append(errs, p.Start())
	}
	for _, end := range ends {
		errs = append(errs, end.Close())
	}
	for _, p := range processes {
		errs = append(errs, p.finish(p.Wait()))
	}
	check(errors.Join(errs...))
}

// run runs a pipeline, and returns what it printed. It may end with " > FILE".
func (s *site) run(format string, args ...any) []byte {
	line, name, redirected := strings.Cut(fmt.Sprintf(format, args...), " > ")
	if !redirected {
		var out bytes.Buffer
		s.pipeline(&out, line)
		return out.Bytes()
	}
	if name != os.DevNull {
		name = s.path(name)
	}
	f, err := os.Create(name)
	check(err)
	defer f.Close()
	s.pipeline(f, line)
	return nil
}

// timed runs a pipeline, and returns the seconds until its output, a file or a tree, is on the disk.
func (s *site) timed(output, format string, args ...any) float64 {
	start := time.Now()
	s.run(format, args...)
	if output != "" {
		s.eachFile(output, func(f *os.File) error { return f.Sync() })
	}
	return time.Since(start).Seconds()
}

func (s *site) eachFile(name string, visit func(*os.File) error) {
	check(filepath.WalkDir(s.path(name), func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		f, err := os.Open(path)
		if errors.Is(err, fs.ErrNotExist) {
			return nil // a daemon has renamed it since it was listed
		} else if err != nil {
			return err
		}
		defer f.Close()
		return visit(f)
	}))
}

func (s *site) bytes(name string) (total int64) {
	s.eachFile(name, func(f *os.File) error {
		size, err := f.Seek(0, io.SeekEnd)
		total += size
		return err
	})
	return total
}

func (s *site) remove(names ...string) {
	for _, name := range names {
		check(os.RemoveAll(s.path(name)))
	}
}

// median measures as many times as was asked for.
func (b *bench) median(measure func() float64) float64 {
	figures := make([]float64, b.runs)
	for i := range figures {
		figures[i] = measure()
	}
	return middle(figures)
}

func middle(figures []float64) float64 { return slices.Sorted(slices.Values(figures))[len(figures)/2] }

// fresh is the median time of a command that writes "copy", which is removed first.
func (s *site) fresh(line string) float64 {
	return s.median(func() float64 {
		s.remove("copy")
		return s.timed("copy", "%s", line)
	})
}
