// Package sqlite keeps the history's blocks in an SQLite file, which one process has to itself.
package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/ringback-dev/ringback/internal/history/packed"
)

// Parts implements packed.Store.
func (s *Store) Parts() int { return 1 }

// Head implements packed.Store. It also notices that the file has been deleted.
func (s *Store) Head(ctx context.Context, _ int) (head string, err error) {
	if err := s.replaceIfGone(); err != nil {
		return "", err
	}
	err = s.transact(ctx, func(f *file, tx *sql.Tx) error { return tx.Stmt(f.head).QueryRow().Scan(&head) })
	return head, err
}

// Read implements packed.Store.
func (s *Store) Read(ctx context.Context, _ int, ranges []packed.Range) ([][]packed.Block, error) {
	found := make([][]packed.Block, len(ranges))
	return found, s.transact(ctx, func(f *file, tx *sql.Tx) (err error) {
		up, down := tx.Stmt(f.up), tx.Stmt(f.down)
		for i, r := range ranges {
			query := up
			if r.Back {
				query = down
			}
			if found[i], err = readRange(query, r); err != nil {
				return err
			}
		}
		return nil
	})
}

// readRange stops at the limit itself: SQLite compiles a statement again whenever a bound LIMIT is set.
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
		result, err := tx.Stmt(f.move).Exec(change.Head, change.Was)
		if err != nil {
			return err
		}
		if moved, _ := result.RowsAffected(); moved == 0 {
			return packed.ErrConflict
		}
		if change.Clear {
			if _, err := tx.Exec(`DELETE FROM blocks`); err != nil {
				return err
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
				return err
			}
		}
		return nil
	})
}

// Scrub writes the file anew, and empties the write-ahead log. SQLite's secure_delete would not do: it misses the
// copies of rows that splitting a page leaves behind.
func (s *Store) Scrub(ctx context.Context) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.use(func(f *file) error {
		if _, err := f.db.ExecContext(ctx, `VACUUM`); err != nil {
			return err
		}
		var busy, frames, copied int
		err := f.db.QueryRowContext(ctx, `PRAGMA wal_checkpoint(TRUNCATE)`).Scan(&busy, &frames, &copied)
		if err == nil && busy != 0 {
			return errors.New("a reader keeps the log from being emptied")
		}
		return err
	})
}

// transact runs work in a transaction. Its statements are brief, so ctx is heeded only until it begins, which saves a
// goroutine for each.
func (s *Store) transact(ctx context.Context, work func(*file, *sql.Tx) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.use(func(f *file) error {
		tx, err := f.db.Begin()
		if err != nil {
			return err
		}
		if err := work(f, tx); err != nil {
			_ = tx.Rollback()
			return err
		}
		return tx.Commit()
	})
}

// use runs work on the file, and replaces the file if that finds it corrupt.
func (s *Store) use(work func(*file) error) error {
	s.mu.RLock()
	f := s.file
	err := work(f)
	s.mu.RUnlock()
	if err == nil {
		return nil
	}
	if corrupt(err) {
		err = errors.Join(err, s.replace(f, err))
	}
	return fmt.Errorf("sqlite: %w", err)
}
