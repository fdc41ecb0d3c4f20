// Package postgres stores the history's blocks in PostgreSQL, with a single shard. It is used whenever a PostgreSQL URL
// is configured, and lets several audit and query processes share one history.
//
// Each block is a row of one table. The head is a row of the same table, so a crash, a failover, a restored dump or a
// TRUNCATE takes the stream position back together with the blocks, and the missing data is applied again. A read or a
// write is a single statement, which gives it one snapshot and one round trip.
package postgres

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/packed"
)

// operationTimeout keeps a server that has stopped responding from blocking its caller for good.
const operationTimeout = 30 * time.Second

// The error codes that the store acts on.
const undefinedTable, readOnlyTransaction = "42P01", "25006"

// In these statements, %[1]s is the table.
const (
	// headKey sorts after the bounds of every range, so the head is never read as a block.
	headKey = `'\xffff'::bytea`

	// settings apply until the end of the transaction. The table can grow a thousandfold before it is next analyzed, so
	// the planner is left no choice but the index. A commit need not wait for the disk, because audit repeats lost writes.
	settings = `SELECT set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true),
		set_config('enable_sort', 'off', true), set_config('plan_cache_mode', 'force_generic_plan', true),
		set_config('jit', 'off', true), set_config('synchronous_commit', 'off', true)`

	selectHead = `SELECT coalesce((SELECT data FROM %[1]s WHERE last = ` + headKey + `), '')`

	selectRanges = `SELECT r.position, b.last, b.data
		FROM unnest($1::bytea[], $2::bytea[], $3::boolean[], $4::bigint[])
			WITH ORDINALITY AS r (low, high, reverse, most, position),
		LATERAL (
			(SELECT last, data FROM %[1]s WHERE NOT r.reverse AND last >= r.low AND last < r.high
				ORDER BY last LIMIT r.most)
			UNION ALL
			(SELECT last, data FROM %[1]s WHERE r.reverse AND last >= r.low AND last < r.high
				ORDER BY last DESC LIMIT r.most)
		) AS b`

	// applyChange changes the blocks only if it could replace the head $1 with $2, and returns whether it could.
	applyChange = `WITH moved AS (
			INSERT INTO %[1]s AS stored (last, data) SELECT ` + headKey + `, $2::bytea
			WHERE $1::bytea = '' OR EXISTS (SELECT FROM %[1]s WHERE last = ` + headKey + `)
			ON CONFLICT (last) DO UPDATE SET data = excluded.data WHERE stored.data = $1
			RETURNING true
		), removed AS (
			DELETE FROM %[1]s WHERE last = ANY ($3::bytea[]) AND EXISTS (SELECT FROM moved)
		), written AS (
			INSERT INTO %[1]s (last, data) SELECT * FROM unnest($4::bytea[], $5::bytea[]) WHERE EXISTS (SELECT FROM moved)
			ON CONFLICT (last) DO UPDATE SET data = excluded.data
		)
		SELECT EXISTS (SELECT FROM moved)`
)

// Store implements packed.Store on PostgreSQL.
type Store struct {
	pool     *pgxpool.Pool
	logger   *slog.Logger
	migrated atomic.Bool
}

// Open returns a Store for the database at url. It connects and migrates the schema on first use, so the server need
// not be running yet. No error contains the URL's password.
func Open(url string, logger *slog.Logger) (*Store, error) {
	config, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, fmt.Errorf("create the PostgreSQL connection pool: %w", err)
	}
	return &Store{pool: pool, logger: logger}, nil
}

// Close waits for the operations in progress, and disconnects.
func (s *Store) Close() { s.pool.Close() }

// Shards implements packed.Store.
func (s *Store) Shards() int { return 1 }

// Head implements packed.Store.
func (s *Store) Head(ctx context.Context, _ int) (string, error) {
	var head []byte
	err := s.do(ctx, func(ctx context.Context) error {
		batch, query := newBatch(selectHead)
		query.QueryRow(func(row pgx.Row) error { return row.Scan(&head) })
		return s.pool.SendBatch(ctx, batch).Close()
	})
	return string(head), err
}

// Read implements packed.Store.
func (s *Store) Read(ctx context.Context, _ int, ranges []packed.Range) ([][]packed.Block, error) {
	n := len(ranges)
	lows, highs, reverse, limits := make([][]byte, n), make([][]byte, n), make([]bool, n), make([]int, n)
	for i, r := range ranges {
		lows[i], highs[i], reverse[i], limits[i] = []byte(r.From), []byte(r.Until), r.Reverse, r.Limit
	}
	var found [][]packed.Block
	err := s.do(ctx, func(ctx context.Context) error {
		batch, query := newBatch(selectRanges, lows, highs, reverse, limits)
		query.Query(func(rows pgx.Rows) (err error) {
			found, err = collectBlocks(rows, ranges)
			return err
		})
		return s.pool.SendBatch(ctx, batch).Close()
	})
	return found, err
}

// collectBlocks groups the rows by range and orders them, which saves the server from sorting the blocks' data.
func collectBlocks(rows pgx.Rows, ranges []packed.Range) ([][]packed.Block, error) {
	found := make([][]packed.Block, len(ranges))
	var position int
	var last, data []byte
	_, err := pgx.ForEachRow(rows, []any{&position, &last, &data}, func() error {
		found[position-1] = append(found[position-1], packed.Block{Last: string(last), Data: data})
		return nil
	})
	for i, blocks := range found {
		slices.SortFunc(blocks, func(a, b packed.Block) int { return strings.Compare(a.Last, b.Last) })
		if ranges[i].Reverse {
			slices.Reverse(blocks)
		}
	}
	return found, err
}

// Write implements packed.Store.
func (s *Store) Write(ctx context.Context, _ int, change packed.Change) error {
	return s.do(ctx, func(ctx context.Context) error {
		if change.Clear {
			return s.transact(ctx, func(tx pgx.Tx) error { return replaceAll(ctx, tx, change) })
		}
		return s.pool.SendBatch(ctx, changeBatch(change)).Close()
	})
}

// changeBatch returns a batch that applies a change other than Clear, or fails with packed.ErrConflict.
func changeBatch(change packed.Change) *pgx.Batch {
	var removed, lasts, data [][]byte
	for _, block := range change.Blocks {
		if len(block.Data) == 0 {
			removed = append(removed, []byte(block.Last))
		} else {
			lasts, data = append(lasts, []byte(block.Last)), append(data, block.Data)
		}
	}
	batch, query := newBatch(applyChange, []byte(change.OldHead), []byte(change.Head), removed, lasts, data)
	query.QueryRow(func(row pgx.Row) error {
		var applied bool
		if err := row.Scan(&applied); err != nil || applied {
			return err
		}
		return packed.ErrConflict
	})
	return batch
}

// replaceAll applies a change that has Clear set. Unlike DELETE, TRUNCATE is quick and leaves no dead rows.
func replaceAll(ctx context.Context, tx pgx.Tx, change packed.Change) error {
	if _, err := tx.Exec(ctx, statement(`LOCK TABLE %[1]s`)); err != nil {
		return fmt.Errorf("lock the table: %w", err)
	}
	var head []byte
	if err := tx.QueryRow(ctx, statement(selectHead)).Scan(&head); err != nil {
		return fmt.Errorf("read the head: %w", err)
	}
	if string(head) != change.OldHead {
		return packed.ErrConflict
	}
	if _, err := tx.Exec(ctx, statement(`TRUNCATE %[1]s`)); err != nil {
		return fmt.Errorf("empty the table: %w", err)
	}
	change.OldHead = ""
	return tx.SendBatch(ctx, changeBatch(change)).Close()
}

// Scrub drops the histories of earlier formats, which may still hold a deleted tenant's data. It does not rewrite the
// table, because VACUUM FULL would block every read meanwhile. Dead rows, the write-ahead log and dumps are under the
// operator's control.
func (s *Store) Scrub(ctx context.Context) error {
	return s.do(ctx, func(ctx context.Context) error {
		for format := 1; format < history.Format; format++ {
			if _, err := s.pool.Exec(ctx, `DROP TABLE IF EXISTS `+tableName(format)); err != nil {
				return fmt.Errorf("drop the history of format %d: %w", format, err)
			}
		}
		return nil
	})
}

// newBatch returns a batch that runs one statement with the settings. PostgreSQL runs a batch as one transaction.
func newBatch(template string, arguments ...any) (*pgx.Batch, *pgx.QueuedQuery) {
	batch := &pgx.Batch{}
	batch.Queue(settings)
	return batch, batch.Queue(statement(template), arguments...)
}

// transact runs fn in a transaction that may take table locks. The server ends it if it waits long for a lock or for
// this process, because every other process may be waiting behind it.
func (s *Store) transact(ctx context.Context, fn func(pgx.Tx) error) error {
	return pgx.BeginTxFunc(ctx, s.pool, pgx.TxOptions{BeginQuery: `BEGIN ISOLATION LEVEL READ COMMITTED;
		SET LOCAL lock_timeout = '20s'; SET LOCAL idle_in_transaction_session_timeout = '20s'`}, fn)
}

// do runs an operation on the migrated schema. If the table has been dropped, it creates it and tries once more.
func (s *Store) do(ctx context.Context, operation func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, operationTimeout)
	defer cancel()
	try := func() error {
		if err := s.migrateOnce(ctx); err != nil {
			return fmt.Errorf("prepare the history's table: %w", err)
		}
		return operation(ctx)
	}
	err := try()
	if hasCode(err, undefinedTable) {
		s.migrated.Store(false)
		err = try()
	}
	if hasCode(err, readOnlyTransaction) {
		s.pool.Reset() // The server has become a standby. New connections may reach the new primary.
	}
	if err == nil || errors.Is(err, packed.ErrConflict) {
		return err
	}
	return fmt.Errorf("postgres: %w", err)
}

func hasCode(err error, code string) bool {
	failure, ok := errors.AsType[*pgconn.PgError](err)
	return ok && failure.Code == code
}
