package postgres

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/ringback-dev/ringback/internal/history"
)

// migrationLock is the key of the advisory lock that lets one process migrate at a time. It is "ringback" in ASCII.
const migrationLock int64 = 0x72696e676261636b

// versionComment is the table's comment, which records how many migrations it has had.
const versionComment = "Ringback history, schema version %d"

// tableName returns the table of a history format. Each format has its own, so that two releases can run side by side.
func tableName(format int) string { return fmt.Sprintf("ringback_history_v%d", format) }

// statement puts the table's name into a template.
func statement(template string) string { return fmt.Sprintf(template, tableName(history.Format)) }

// migrations returns the steps that build the schema. Add new ones at the end. A step must be safe to repeat, because a
// dump may leave out the comment. It must also leave the table usable by earlier releases: any other change needs a new
// history.Format.
func migrations() []string {
	return []string{
		`CREATE TABLE IF NOT EXISTS %[1]s (last bytea PRIMARY KEY, data bytea NOT NULL)`,
		// The newest block of each list is rewritten many times a second. The fill factor leaves room for one more block
		// on each page, so that PostgreSQL can update it in place and reuse the old version's space without a vacuum.
		// Autovacuum's defaults would let a fifth of the table be dead before it reclaims the rest.
		`ALTER TABLE %[1]s SET (fillfactor = 75, autovacuum_vacuum_scale_factor = 0.02,
			autovacuum_vacuum_threshold = 1000, autovacuum_vacuum_cost_limit = 2000)`,
	}
}

// migrateOnce brings the schema up to date, unless this process already has. Many processes may run it at once.
func (s *Store) migrateOnce(ctx context.Context) error {
	if s.migrated.Load() {
		return nil
	}
	var vacuums bool
	err := s.transact(ctx, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock($1)`, migrationLock); err != nil {
			return fmt.Errorf("wait for other migrations: %w", err)
		}
		if err := tx.QueryRow(ctx, `SELECT current_setting('autovacuum')::boolean`).Scan(&vacuums); err != nil {
			return fmt.Errorf("read the autovacuum setting: %w", err)
		}
		return migrate(ctx, tx)
	})
	if err != nil {
		return err
	}
	alreadyMigrated := s.migrated.Swap(true)
	if !vacuums && !alreadyMigrated {
		s.logger.Warn("PostgreSQL does not reuse the space of old history: turn autovacuum on")
	}
	return nil
}

func migrate(ctx context.Context, tx pgx.Tx) error {
	var comment string
	err := tx.QueryRow(ctx, statement(`SELECT coalesce(obj_description(to_regclass('%[1]s'), 'pg_class'), '')`)).
		Scan(&comment)
	if err != nil {
		return fmt.Errorf("read the schema version: %w", err)
	}
	var version uint
	_, _ = fmt.Sscanf(comment, versionComment, &version) // Without the comment, the version is 0.
	steps := migrations()
	if version >= uint(len(steps)) {
		return nil
	}
	record := `COMMENT ON TABLE %[1]s IS '` + fmt.Sprintf(versionComment, len(steps)) + `'`
	for _, step := range append(steps[version:], record) {
		if _, err := tx.Exec(ctx, statement(step)); err != nil {
			return fmt.Errorf("migrate from schema version %d: %w", version, err)
		}
	}
	return nil
}
