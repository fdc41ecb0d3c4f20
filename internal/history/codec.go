package history

import (
	"encoding/binary"
	"time"

	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// An encoder appends the fields of a value in order, without tags. The history can be rebuilt from the streams, so the
// encoding need not be stable across versions, but any change to it must increase Format.

type encoder []byte

func (e encoder) int(n int64) encoder    { return binary.AppendUvarint(e, uint64(n)) }
func (e encoder) uid(uid id.UID) encoder { return binary.BigEndian.AppendUint64(e, uint64(uid)) }
func (e encoder) text(s string) encoder  { return append(e.int(int64(len(s))), s...) }

func (e encoder) bool(b bool) encoder {
	if b {
		return append(e, 1)
	}
	return append(e, 0)
}

// id appends i. It takes a single byte if i equals usual.
func (e encoder) id(i, usual id.ID) encoder {
	if i == usual {
		return e.bool(false)
	}
	return append(e.bool(true), i[:]...)
}

// A decoder reads what an encoder wrote. After the first error it returns zero values and keeps the error in err.
type decoder struct {
	data []byte
	err  error
}

func (d *decoder) take(n int64) []byte {
	if n < 0 || n > int64(len(d.data)) {
		d.data, d.err = nil, packed.ErrDamaged
		return make([]byte, len(id.ID{}))
	}
	field := d.data[:n]
	d.data = d.data[n:]
	return field
}

func (d *decoder) int() int64 {
	n, size := binary.Uvarint(d.data)
	if size <= 0 {
		size = -1
	}
	d.take(int64(size))
	return int64(n)
}

func (d *decoder) uid() id.UID  { return id.UID(binary.BigEndian.Uint64(d.take(8))) }
func (d *decoder) text() string { return string(d.take(d.int())) }
func (d *decoder) bool() bool   { return d.int() != 0 }

func (d *decoder) id(usual id.ID) id.ID {
	if d.bool() {
		return id.FromBytes(d.take(int64(len(usual))))
	}
	return usual
}

func (d *Delivery) encode() []byte {
	e := make(encoder, 0, 96+len(d.EndpointID)+len(d.Type)+len(d.Reference)).uid(d.Tenant)
	e = e.id(d.Event, d.ID.WithIndex(0)).uid(d.Endpoint).text(d.EndpointID).text(d.Type).text(d.Reference).int(d.DeliverAt)
	e = e.id(d.ReplayOf, id.ID{}).bool(d.Test).bool(d.Broadcast)
	e = e.int(int64(d.state)).int(d.at).int(d.next).int(int64(d.Reason)).id(d.CoalescedInto, id.ID{})
	e = e.int(int64(d.Plan))
	return d.Last.encode(e.int(int64(d.Attempts)).int(d.Last.Time - d.timeBase()))
}

// timeBase returns the time relative to which the start of the last attempt is stored, to make the number short.
func (d *Delivery) timeBase() int64 {
	if d.Attempts == 0 {
		return 0
	}
	return d.ID.Time().UnixNano()
}

func decodeDelivery(delivery id.ID, value []byte) (Delivery, error) {
	d := decoder{data: value}
	row := Delivery{
		ID:     delivery,
		Tenant: d.uid(),
		Origin: Origin{
			d.id(delivery.WithIndex(0)), d.uid(), d.text(), d.text(), d.text(), d.int(), d.id(id.ID{}), d.bool(), d.bool(),
		},
		Outcome: Outcome{
			pb.DeliveryState(d.int()), d.int(), d.int(), storedpb.Reason(d.int()), d.id(id.ID{}), uint64(d.int()),
		},
		Attempts: int(d.int()),
		Last:     d.attempt(d.int()),
	}
	row.Last.Time += row.timeBase()
	return row, d.err
}

// encode appends the attempt without its time, which is stored in the key.
func (a Attempt) encode(e encoder) []byte {
	e = e.int(int64(a.Duration)).int(int64(a.StatusCode)).int(int64(a.Error)).int(int64(a.Trigger))
	return e.bool(a.Succeeded).int(int64(a.Seq)).int(int64(a.Index))
}

func (d *decoder) attempt(at int64) Attempt {
	return Attempt{
		at, time.Duration(d.int()), int32(d.int()), pb.ErrorKind(d.int()), pb.Trigger(d.int()), d.bool(), uint64(d.int()),
		int(d.int()),
	}
}

func decodeAttempt(entry packed.Entry) (Attempt, error) {
	d := decoder{data: entry.Value}
	attempt := d.attempt(int64(lastNumber(entry.Key)))
	return attempt, d.err
}

func (r eventRow) encode() []byte {
	e := make(encoder, 0, 32+9*len(r.terms)).uid(r.Owner).int(int64(r.Seq)).bool(r.Erased)
	for _, t := range r.terms {
		e = append(e, byte(t.table)).uid(id.UID(t.value))
	}
	return e
}

func decodeEvent(event id.ID, value []byte) (eventRow, error) {
	d := decoder{data: value}
	r := eventRow{Event: Event{event, d.uid(), uint64(d.int()), d.bool()}}
	for len(d.data) > 0 {
		r.terms = append(r.terms, term{table(d.take(1)[0]), uint64(d.uid())})
	}
	return r, d.err
}

func (t Totals) encode() []byte {
	return encoder{}.int(t.Count).int(t.Failures).int(int64(t.Total)).int(int64(t.Longest))
}

func decodeTotals(value []byte) (Totals, error) {
	if value == nil {
		return Totals{}, nil
	}
	d := decoder{data: value}
	t := Totals{d.int(), d.int(), time.Duration(d.int()), time.Duration(d.int())}
	return t, d.err
}
