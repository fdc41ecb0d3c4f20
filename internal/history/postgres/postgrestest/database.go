package postgrestest

import (
	"crypto/rand"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
)

// A Database belongs to a role that has no other privileges. Its methods fail the test on any error.
type Database struct {
	URL      string // In the form that --postgres-url takes.
	Password string

	t testing.TB
}

// NewDatabase creates an empty database and its owner.
func (s *Server) NewDatabase(t testing.TB) *Database {
	t.Helper()
	name, password := "test_"+strings.ToLower(rand.Text()), rand.Text()
	admin := &Database{URL: s.url(superuser, s.password, "postgres"), t: t}
	admin.Exec(fmt.Sprintf("CREATE ROLE %s LOGIN PASSWORD '%s'", name, password))
	admin.Exec(fmt.Sprintf("CREATE DATABASE %[1]s OWNER %[1]s", name))
	return &Database{URL: s.url(name, password, name), Password: password, t: t}
}

// Exec runs statements.
func (d *Database) Exec(sql string) {
	d.t.Helper()
	conn := d.connect()
	defer conn.Close(d.t.Context())
	_, err := conn.Exec(d.t.Context(), sql)
	require.NoError(d.t, err)
}

// Int returns the result of a query for one integer.
func (d *Database) Int(sql string) (result int64) {
	d.t.Helper()
	conn := d.connect()
	defer conn.Close(d.t.Context())
	require.NoError(d.t, conn.QueryRow(d.t.Context(), sql).Scan(&result))
	return result
}

// connect opens a new connection for each call, so that a Database outlives a restart of its server.
func (d *Database) connect() *pgx.Conn {
	d.t.Helper()
	conn, err := pgx.Connect(d.t.Context(), d.URL)
	require.NoError(d.t, err)
	return conn
}
