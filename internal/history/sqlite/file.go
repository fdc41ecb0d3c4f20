package sqlite

import (
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"sync"

	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/ringback-dev/ringback/internal/history"
)

const schema = `
BEGIN;
CREATE TABLE head (head TEXT NOT NULL);
INSERT INTO head VALUES ('');
CREATE TABLE blocks (last BLOB NOT NULL UNIQUE, data BLOB NOT NULL);
PRAGMA user_version = %d;
COMMIT;`

// settings configures each connection. synchronous(NORMAL) syncs only at WAL checkpoints. A power failure can then lose
// the latest writes, which are applied again from the streams, but cannot corrupt the file.
const settings = "_pragma=busy_timeout(5000)&_pragma=journal_mode(WAL)&_pragma=synchronous(NORMAL)" +
	"&_pragma=wal_autocheckpoint(4000)&_pragma=journal_size_limit(33554432)"

// connections is the size of the pool that the writer and the readers share. Each has a 2 MB page cache.
const connections = 4

var errOtherFormat = errors.New("it was written by another version")

// Store implements packed.Store on an SQLite file. If the file is deleted, corrupt or of another format, the Store
// replaces it with an empty one.
type Store struct {
	path    string
	log     *slog.Logger
	writing sync.Mutex
	mu      sync.RWMutex // Inactive for writing while the file is replaced.
	file    *file
}

type file struct {
	db                                                *sql.DB
	info                                              fs.FileInfo
	head, setHead, ascending, descending, put, remove *sql.Stmt
}

// Open opens or creates the file at path.
func Open(path string, log *slog.Logger) (*Store, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, fmt.Errorf("resolve history path: %w", err)
	}
	s := &Store{path: path, log: log}
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		s.removeFiles() // A leftover write-ahead log belongs to a different database.
	}
	s.file, err = openFile(path)
	if isCorrupt(err) || errors.Is(err, errOtherFormat) {
		s.file, err = s.recreate(err)
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	return s, nil
}

// Close closes the file.
func (s *Store) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.file.db.Close()
}

func openFile(path string) (*file, error) {
	created, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o600) // SQLite would create it world-readable.
	if err == nil {
		_ = created.Close()
	}
	db, err := sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path, RawQuery: settings}).String())
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(connections)
	db.SetMaxIdleConns(connections)
	f := &file{db: db}
	err = f.prepare()
	if err == nil {
		f.info, err = os.Stat(path)
	}
	if err != nil {
		_ = db.Close()
		return nil, err
	}
	return f, nil
}

func (f *file) prepare() error {
	var version, tables int
	err := f.db.QueryRow(
		`SELECT user_version, (SELECT count(*) FROM sqlite_schema) FROM pragma_user_version`).Scan(&version, &tables)
	switch {
	case err != nil:
		return fmt.Errorf("read format version: %w", err)
	case tables == 0:
		_, err = f.db.Exec(fmt.Sprintf(schema, history.Format))
	case version != history.Format:
		return errOtherFormat
	}
	prepare := func(query string) (statement *sql.Stmt) {
		if err == nil {
			statement, err = f.db.Prepare(query)
		}
		return statement
	}
	f.head = prepare(`SELECT head FROM head`)
	f.setHead = prepare(`UPDATE head SET head = ? WHERE head = ?`)
	f.ascending = prepare(`SELECT last, data FROM blocks WHERE last >= ? AND last < ? ORDER BY last`)
	f.descending = prepare(`SELECT last, data FROM blocks WHERE last >= ? AND last < ? ORDER BY last DESC`)
	f.put = prepare(`INSERT INTO blocks VALUES (?, ?) ON CONFLICT (last) DO UPDATE SET data = excluded.data`)
	f.remove = prepare(`DELETE FROM blocks WHERE last = ?`)
	return err
}

func isCorrupt(err error) bool {
	failure, ok := errors.AsType[*sqlite.Error](err)
	return ok && (failure.Code()&0xff == codes.SQLITE_CORRUPT || failure.Code() == codes.SQLITE_NOTADB)
}

func (s *Store) replaceIfDeleted() error {
	s.mu.RLock()
	f := s.file
	s.mu.RUnlock()
	if info, err := os.Stat(s.path); errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(info, f.info) {
		return s.replace(f, errors.New("it was deleted"))
	}
	return nil
}

// replace replaces old with an empty file, unless a concurrent call has already done so.
func (s *Store) replace(old *file, cause error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.file != old {
		return nil
	}
	_ = old.db.Close()
	fresh, err := s.recreate(cause)
	if err != nil {
		s.removeFiles() // The next call of Head finds the file missing and tries again.
		return fmt.Errorf("recreate history file: %w", err)
	}
	s.file = fresh
	return nil
}

func (s *Store) recreate(cause error) (*file, error) {
	s.log.Warn("starting a new history file", "path", s.path, "because", cause)
	s.removeFiles()
	return openFile(s.path)
}

func (s *Store) removeFiles() {
	for _, suffix := range []string{"-wal", "-shm", ""} {
		_ = os.Remove(s.path + suffix) // If this fails, opening the file reports the problem.
	}
}
