// Bench measures the tools on PATH beside their peers. docs/benchmarks.md gives the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"github.com/dustin/go-humanize"
)

type measurement struct {
	name string
	run  func(*bench)
}

// measurements are in the order in which they run: those that change the database come after those that copy it.
var measurements = []measurement{
	{"dump", (*bench).dump}, {"restore", (*bench).restore}, {"linear", (*bench).linear},
	{"cpu", (*bench).cpu}, {"follow", (*bench).follow}, {"litestream", (*bench).litestream},
	{"trail", (*bench).trail}, {"replay", (*bench).replay}, {"filter", (*bench).filter},
	{"past", (*bench).past}, {"recent", (*bench).recent}, {"idle", (*bench).idle}, {"incremental", (*bench).incremental}, {"memory", (*bench).memory},
	{"who", (*bench).who}, {"bulk", (*bench).bulk}, {"footprint", (*bench).footprint},
	{"tenants", (*bench).tenants}, {"chain", (*bench).chain}, {"archive", (*bench).archive},
}

// bench is one run of the benchmarks.
type bench struct {
	ctx  context.Context
	dir  string
	size int64
	txns int
	runs int

	sites  map[string]*site
	peaks  map[string]peak // by program
	missed int
}

// failure is what a step panics with, so that the measurements can read as the lists of commands that they are.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	b := &bench{sites: map[string]*site{}, peaks: map[string]peak{}}
	size := flag.String("size", "1GB", "the database's `size`; it needs about eight times that on disk")
	parent := flag.String("dir", os.TempDir(), "work in a new directory under this `one`")
	flag.IntVar(&b.txns, "txns", 100_000, "transactions in each load")
	flag.IntVar(&b.runs, "runs", 3, "report the median of so many runs")
	keep := flag.Bool("keep", false, "leave the data, to profile a tool on it")
	flag.Parse()
	chosen, err := choose(flag.Args())
	if err != nil {
		return err
	}
	bytes, err := humanize.ParseBytes(*size)
	if b.size = int64(bytes); err != nil || b.size < 1e5 || b.txns < 100 || b.runs < 1 {
		return errors.New("give at least -size 100kB, -txns 100 and -runs 1")
	}
	if *parent, err = filepath.Abs(*parent); err != nil {
		return err
	}
	if b.dir, err = os.MkdirTemp(*parent, "afterlook-bench-"); err != nil {
		return err
	}
	if *keep {
		defer fmt.Println("the data is in", b.dir)
	} else {
		defer func() { _ = os.RemoveAll(b.dir) }()
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // so that the data is removed; the S3 server's sockets raise it too
	defer stop()
	b.ctx = ctx
	return b.measure(chosen)
}

func choose(names []string) ([]measurement, error) {
	var known []string
	var chosen []measurement
	for _, m := range measurements {
		known = append(known, m.name)
		if len(names) == 0 || slices.Contains(names, m.name) {
			chosen = append(chosen, m)
		}
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("there is no measurement %q; put flags first, then any of: %s", name, strings.Join(known, " "))
		}
	}
	return chosen, nil
}

func (b *bench) measure(chosen []measurement) (err error) {
	defer func() {
		if r := recover(); r != nil {
			f, ok := r.(failure)
			err = f.error
			if !ok {
				panic(r)
			}
		}
	}()
	fmt.Printf("%s/%s, %d cores; a database of about %s; loads of %d transactions; medians of %d\n",
		runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), megabytes(b.size), b.txns, b.runs)
	b.versions()
	for _, m := range chosen {
		fmt.Printf("\n%s\n", m.name)
		m.run(b)
	}
	b.reportPeaks()
	fmt.Printf("\ntargets missed: %d\n", b.missed)
	return nil
}
