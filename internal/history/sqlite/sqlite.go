// Package sqlite stores the history's blocks in an SQLite file with a single shard. Only one process may use the file.
// It is the store of `ringback up` when neither Redis nor PostgreSQL is configured.
package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/ringback-dev/ringback/internal/history/packed"
)

// Shards implements packed.Store.
func (s *Store) Shards() int { return 1 }

// Head implements packed.Store. It also recreates the file if it has been deleted.
func (s *Store) Head(ctx context.Context, _ int) (head string, err error) {
	if err := s.replaceIfDeleted(); err != nil {
		return "", err
	}
	err = s.transact(ctx, func(f *file, tx *sql.Tx) error { return tx.Stmt(f.head).QueryRow().Scan(&head) })
	return head, err
}

// Size returns the bytes that the history takes in its file, or 0 if the file cannot be read. It leaves out the free
// pages, because the file does not shrink when old data is removed.
func (s *Store) Size(ctx context.Context) int64 {
	var size int64
	_ = s.transact(ctx, func(_ *file, tx *sql.Tx) error {
		return tx.QueryRow(`SELECT (page_count - freelist_count) * page_size
			FROM pragma_page_count, pragma_freelist_count, pragma_page_size`).Scan(&size)
	})
	return size
}

// Read implements packed.Store.
func (s *Store) Read(ctx context.Context, _ int, ranges []packed.Range) ([][]packed.Block, error) {
	found := make([][]packed.Block, len(ranges))
	return found, s.transact(ctx, func(f *file, tx *sql.Tx) (err error) {
		ascending, descending := tx.Stmt(f.ascending), tx.Stmt(f.descending)
		for i, r := range ranges {
			query := ascending
			if r.Reverse {
				query = descending
			}
			found[i], err = readRange(query, r)
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// readRange applies the limit itself, because SQLite recompiles a statement each time a LIMIT parameter is bound.
func readRange(query *sql.Stmt, r packed.Range) ([]packed.Block, error) {
	rows, err := query.Query([]byte(r.From), []byte(r.Until))
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var blocks []packed.Block
	for len(blocks) < r.Limit && rows.Next() {
		var block packed.Block
		if err := rows.Scan(&block.Last, &block.Data); err != nil {
			return nil, err
		}
		blocks = append(blocks, block)
	}
	return blocks, rows.Err()
}

// Write implements packed.Store.
func (s *Store) Write(ctx context.Context, _ int, change packed.Change) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.transact(ctx, func(f *file, tx *sql.Tx) error {
		result, err := tx.Stmt(f.setHead).Exec(change.Head, change.OldHead)
		if err != nil {
			return fmt.Errorf("update head: %w", err)
		}
		if moved, _ := result.RowsAffected(); moved == 0 {
			return packed.ErrConflict
		}
		if change.Clear {
			if _, err := tx.Exec(`DELETE FROM blocks`); err != nil {
				return fmt.Errorf("delete all blocks: %w", err)
			}
		}
		put, remove := tx.Stmt(f.put), tx.Stmt(f.remove)
		for _, block := range change.Blocks {
			if len(block.Data) == 0 {
				_, err = remove.Exec([]byte(block.Last))
			} else {
				_, err = put.Exec([]byte(block.Last), block.Data)
			}
			if err != nil {
				return fmt.Errorf("write block: %w", err)
			}
		}
		return nil
	})
}

// Scrub rewrites the file with VACUUM and truncates the write-ahead log. SQLite's secure_delete is not enough, because
// it misses the copies of rows that page splits leave behind.
func (s *Store) Scrub(ctx context.Context) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.use(func(f *file) error {
		if _, err := f.db.ExecContext(ctx, `VACUUM`); err != nil {
			return fmt.Errorf("vacuum: %w", err)
		}
		var busy, frames, copied int
		err := f.db.QueryRowContext(ctx, `PRAGMA wal_checkpoint(TRUNCATE)`).Scan(&busy, &frames, &copied)
		if err == nil && busy != 0 {
			return errors.New("a reader keeps the log from being emptied")
		}
		return err
	})
}

// transact runs fn in a transaction. The statements are short, so ctx is checked only at the start. This saves the
// goroutine that database/sql would start to watch it.
func (s *Store) transact(ctx context.Context, fn func(*file, *sql.Tx) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.use(func(f *file) error {
		tx, err := f.db.Begin()
		if err != nil {
			return fmt.Errorf("begin transaction: %w", err)
		}
		if err := fn(f, tx); err != nil {
			_ = tx.Rollback()
			return err
		}
		return tx.Commit()
	})
}

// use calls fn with the current file, and replaces the file if fn's error shows that it is corrupt.
func (s *Store) use(fn func(*file) error) error {
	s.mu.RLock()
	f := s.file
	err := fn(f)
	s.mu.RUnlock()
	if err == nil {
		return nil
	}
	if isCorrupt(err) {
		err = errors.Join(err, s.replace(f, err))
	}
	return fmt.Errorf("sqlite: %w", err)
}
