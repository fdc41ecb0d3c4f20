package dispatcher

import (
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
)

// abandonIfStorageIsFull ends a shutdown early if outcomes cannot be stored, because waiting for them would then take
// the whole shutdown timeout. The abandoned messages are redelivered later. It returns when workCtx ends.
func (d *Dispatcher) abandonIfStorageIsFull(abandon func()) {
	for broker.Sleep(d.workCtx, time.Second) {
		if d.Broker.StorageRejectsWrites() {
			d.Logger.Warn("storage is full, so the deliveries in progress are abandoned and will be sent again")
			abandon()
		}
	}
}
