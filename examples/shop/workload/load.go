package workload

import (
	"context"
	"errors"
	"math"
	"os"
	"slices"
	"time"

	"github.com/ncruces/go-sqlite3"
)

// Report is how a load went for the application.
type Report struct {
	PerSecond float64 `json:"txn_per_s"`
	P99Millis float64 `json:"p99_ms"`
	MaxMillis float64 `json:"max_ms"`
	WALPeakMB float64 `json:"wal_peak_mb"`
}

// Load commits so many sales as fast as it can. Each inserts an order and makes two updates.
func Load(path string, transactions int, seed uint64) (_ Report, err error) {
	db, source, err := openShop(path, seed)
	if err != nil {
		return Report{}, err
	}
	app := application{db, map[string]*sqlite3.Stmt{}}
	defer func() { err = errors.Join(err, app.close()) }()
	if err := db.Exec("PRAGMA synchronous=NORMAL"); err != nil || transactions <= 0 {
		return Report{}, err
	}
	took, walPeak, start := make([]time.Duration, transactions), int64(0), time.Now()
	for i := range took {
		sale, began := source.sale(), time.Now()
		if err := app.run(sale); err != nil {
			return Report{}, err
		}
		took[i] = time.Since(began)
		if i%200 != 0 {
			continue
		}
		if info, err := os.Stat(path + "-wal"); err == nil {
			walPeak = max(walPeak, info.Size())
		}
	}
	rate := float64(transactions) / time.Since(start).Seconds()
	slices.Sort(took)
	millis := func(d time.Duration) float64 { return float64(d.Microseconds()) / 1e3 }
	return Report{math.Round(rate), millis(took[transactions*99/100]), millis(took[transactions-1]), float64(walPeak/1e5) / 10}, nil
}

// Serve commits a sale at each interval until ctx ends, and returns how many it made.
func Serve(ctx context.Context, path string, interval time.Duration) (sold int, err error) {
	db, source, err := openShop(path, 1)
	if err != nil {
		return 0, err
	}
	app := application{db, map[string]*sqlite3.Stmt{}}
	defer func() { err = errors.Join(err, app.close()) }()
	for tick := time.Tick(interval); ; sold++ {
		select {
		case <-ctx.Done():
			return sold, nil
		case <-tick:
		}
		if err := app.run(source.sale()); err != nil {
			return sold, err
		}
	}
}

func openShop(path string, seed uint64) (*sqlite3.Conn, *source, error) {
	db, err := open(path)
	if err != nil {
		return nil, nil, err
	}
	var customers, orders int64
	err = query(db, "SELECT (SELECT max(id) FROM customer), (SELECT max(id) FROM orders)", func(row *sqlite3.Stmt) error {
		customers, orders = row.ColumnInt64(0), row.ColumnInt64(1)
		return nil
	})
	if err != nil {
		return nil, nil, errors.Join(err, db.Close())
	}
	return db, newSource(seed, customers, orders), nil
}

// application prepares each statement once.
type application struct {
	db       *sqlite3.Conn
	prepared map[string]*sqlite3.Stmt
}

func (a application) run(statements []statement) (err error) {
	for _, s := range statements {
		stmt := a.prepared[s.sql]
		if stmt == nil {
			if stmt, _, err = a.db.Prepare(s.sql); err != nil {
				return err
			}
			a.prepared[s.sql] = stmt
		}
		if err := execute(stmt, s.values); err != nil {
			return err
		}
	}
	return nil
}

func (a application) close() error {
	for _, stmt := range a.prepared {
		_ = stmt.Close() // it only repeats the statement's last error
	}
	return a.db.Close()
}
