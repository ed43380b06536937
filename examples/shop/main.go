// Shop is a small application to try Afterlook on. It needs no sqlite3 program.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"time"

	"afterlook/examples/shop/workload"
)

var errUsage = errors.New(`usage:
  shop make FILE ORDERS         create a database in WAL mode; a million orders is about 340 MB
  shop load FILE TXNS [SEED]    commit small transactions flat out, and print the rate as JSON
  shop serve FILE               sell twenty orders a second until SIGTERM, then print how many
  shop tidy FILE                the script with a bug: it deletes orders that it should not
  shop sql FILE SQL             run statements, and print their rows`)

func main() {
	switch err := run(os.Args[1:]); {
	case errors.Is(err, errUsage):
		fmt.Fprintln(os.Stderr, err)
		os.Exit(2)
	case err != nil:
		fmt.Fprintln(os.Stderr, "shop:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) == 3 && args[0] == "sql" {
		return workload.SQL(os.Stdout, args[1], args[2])
	}
	if len(args) == 2 && args[0] == "serve" {
		return serve(args[1])
	}
	if len(args) == 2 && args[0] == "tidy" { // it means to delete order 3
		return workload.SQL(os.Stdout, args[1], "PRAGMA synchronous=FULL; DELETE FROM orders WHERE id <= 3")
	}
	var numbers []int
	for _, arg := range args[min(2, len(args)):] {
		n, err := strconv.Atoi(arg)
		if err != nil || n < 0 {
			return errUsage
		}
		numbers = append(numbers, n)
	}
	switch {
	case len(numbers) == 1 && args[0] == "make":
		return workload.Make(args[1], numbers[0])
	case len(numbers) == 1 && args[0] == "load":
		return load(args[1], numbers[0], 2)
	case len(numbers) == 2 && args[0] == "load":
		return load(args[1], numbers[0], numbers[1])
	}
	return errUsage
}

func load(path string, transactions, seed int) error {
	report, err := workload.Load(path, transactions, uint64(seed))
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(report)
}

func serve(path string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	sold, err := workload.Serve(ctx, path, 50*time.Millisecond)
	fmt.Println(sold)
	return err
}
