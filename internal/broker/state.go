package broker

import (
	"context"
	"errors"
	"iter"

	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// A Cell is one value of STATE, as it was when it was read.
type Cell[T proto.Message] struct {
	// Value is empty, not nil, if nothing is stored.
	Value   T
	Present bool

	table    *Table
	key      string
	revision uint64
}

// Save stores Value, unless the cell has been written since it was read. Then it is ErrConflict.
func (c *Cell[T]) Save(ctx context.Context) error {
	data, err := proto.Marshal(c.Value)
	if err != nil {
		return err
	}
	revision, err := c.table.Put(ctx, c.key, data, c.revision)
	if err == nil {
		c.revision, c.Present = revision, true
	}
	return err
}

// Remove drops the value that was read, and leaves no trace of it.
func (c *Cell[T]) Remove(ctx context.Context) error {
	return explain(c.table.stream.DeleteMsg(ctx, c.revision))
}

// cellOf takes a row that cannot be decoded for an empty one, once it has been set aside.
func cellOf[T proto.Message](ctx context.Context, table *Table, row Row, into T) (*Cell[T], error) {
	cell := &Cell[T]{Value: into, Present: row.Present, table: table, key: row.Key, revision: row.Revision}
	if err := proto.Unmarshal(row.Value, into); err != nil {
		proto.Reset(into)
		cell.Present = false
		return cell, table.SetAside(ctx, row, err)
	}
	return cell, nil
}

func load[T proto.Message](ctx context.Context, b *Broker, kind string, tenant id.UID, name string, into T) (*Cell[T], error) {
	row, err := b.state.Get(ctx, kind+"."+tenant.String()+"."+name)
	if err != nil {
		return nil, err
	}
	return cellOf(ctx, b.state, row, into)
}

// Window is where the ticket's delivery coalesces with others.
func (b *Broker) Window(ctx context.Context, ticket *storedpb.QueuedDelivery) (*Cell[*storedpb.Window], error) {
	return load(ctx, b, "window", id.UID(ticket.GetTenant()), ticket.GetWindow(), &storedpb.Window{})
}

// Head is the progress of the ticket that last failed at the head of this ticket's ordered lane. A ticket in a lane
// cannot be changed, and writing it again would cost it its place.
func (b *Broker) Head(ctx context.Context, ticket *storedpb.QueuedDelivery) (*Cell[*storedpb.QueuedDelivery], error) {
	return load(ctx, b, "head", id.UID(ticket.GetTenant()), id.UID(ticket.GetEndpoint()).String(), &storedpb.QueuedDelivery{})
}

// Job is one piece of background work.
func (b *Broker) Job(ctx context.Context, tenant id.UID, job id.ID) (*Cell[*storedpb.Job], error) {
	return load(ctx, b, "job", tenant, job.String(), &storedpb.Job{})
}

// Jobs gives the jobs that were last saved after a revision, each with the revision that it is at.
// It ends quietly if the broker is away: it is meant to be polled.
func (b *Broker) Jobs(ctx context.Context, after uint64) iter.Seq2[uint64, *storedpb.Job] {
	return func(yield func(uint64, *storedpb.Job) bool) {
		for {
			row, err := b.state.Next(ctx, "job.*.*", after)
			var cell *Cell[*storedpb.Job]
			if err == nil {
				cell, err = cellOf(ctx, b.state, row, &storedpb.Job{})
			}
			if err != nil {
				if !errors.Is(err, ErrNotFound) {
					b.config.Logger.Debug("cannot list the jobs", "error", err)
				}
				return
			}
			if after = row.Revision; cell.Present && !yield(after, cell.Value) {
				return
			}
		}
	}
}
