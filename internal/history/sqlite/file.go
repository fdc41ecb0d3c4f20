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

// A power cut may lose the last writes, which are folded again. NORMAL syncs only at checkpoints, which keeps the file whole.
const settings = "_pragma=busy_timeout(5000)&_pragma=journal_mode(WAL)&_pragma=synchronous(NORMAL)" +
	"&_pragma=wal_autocheckpoint(4000)&_pragma=journal_size_limit(33554432)"

// connections is the writer's and the readers'. Each has a page cache of 2 MB.
const connections = 4

var errForeign = errors.New("it was written by another version")

// A Store is a packed.Store. A file that is deleted, corrupt or of another format gives way to an empty one.
type Store struct {
	path    string
	log     *slog.Logger
	writing sync.Mutex
	mu      sync.RWMutex // Held for writing while the file is replaced.
	file    *file
}

type file struct {
	db                                *sql.DB
	info                              fs.FileInfo
	head, move, up, down, put, remove *sql.Stmt
}

// Open opens or creates the file at path.
func Open(path string, log *slog.Logger) (*Store, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	s := &Store{path: path, log: log}
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		s.removeFiles() // A log that was left behind belongs to another file.
	}
	if s.file, err = openFile(path); corrupt(err) || errors.Is(err, errForeign) {
		s.file, err = s.startOver(err)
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
	created, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o600) // SQLite would let everyone read it.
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
	if err = f.prepare(); err == nil {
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
	err := f.db.QueryRow(`SELECT user_version, (SELECT count(*) FROM sqlite_schema) FROM pragma_user_version`).Scan(&version, &tables)
	switch {
	case err != nil:
		return err
	case tables == 0:
		_, err = f.db.Exec(fmt.Sprintf(schema, history.Format))
	case version != history.Format:
		return errForeign
	}
	prepare := func(query string) (statement *sql.Stmt) {
		if err == nil {
			statement, err = f.db.Prepare(query)
		}
		return statement
	}
	f.head = prepare(`SELECT head FROM head`)
	f.move = prepare(`UPDATE head SET head = ? WHERE head = ?`)
	f.up = prepare(`SELECT last, data FROM blocks WHERE last >= ? AND last < ? ORDER BY last`)
	f.down = prepare(`SELECT last, data FROM blocks WHERE last >= ? AND last < ? ORDER BY last DESC`)
	f.put = prepare(`INSERT INTO blocks VALUES (?, ?) ON CONFLICT (last) DO UPDATE SET data = excluded.data`)
	f.remove = prepare(`DELETE FROM blocks WHERE last = ?`)
	return err
}

func corrupt(err error) bool {
	failure, ok := errors.AsType[*sqlite.Error](err)
	return ok && (failure.Code()&0xff == codes.SQLITE_CORRUPT || failure.Code() == codes.SQLITE_NOTADB)
}

func (s *Store) replaceIfGone() error {
	s.mu.RLock()
	f := s.file
	s.mu.RUnlock()
	if info, err := os.Stat(s.path); errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(info, f.info) {
		return s.replace(f, errors.New("it was deleted"))
	}
	return nil
}

// replace puts an empty file in the place of old, unless another call has done so.
func (s *Store) replace(old *file, why error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.file != old {
		return nil
	}
	_ = old.db.Close()
	fresh, err := s.startOver(why)
	if err != nil {
		s.removeFiles() // The next Head then tries again.
		return err
	}
	s.file = fresh
	return nil
}

func (s *Store) startOver(why error) (*file, error) {
	s.log.Warn("starting a new history file", "path", s.path, "because", why)
	s.removeFiles()
	return openFile(s.path)
}

func (s *Store) removeFiles() {
	for _, suffix := range []string{"-wal", "-shm", ""} {
		_ = os.Remove(s.path + suffix) // If one stays, opening it says why.
	}
}
