package console

import (
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/api/describe"
	"github.com/ringback-dev/ringback/internal/api/lenient"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// optionsForm holds the fields of the endpoint form for polling, order by subject and batches.
type optionsForm struct {
	Polling, BySubject   bool
	BatchSize, BatchWait string
}

func fillOptionsForm(e *pb.Endpoint) optionsForm {
	policy := e.GetEffectivePolicy()
	f := optionsForm{Polling: e.GetPolling(), BySubject: policy.GetOrderBy() == pb.OrderBy_ORDER_BY_SUBJECT}
	if batch := policy.GetBatch(); batch != nil {
		f.BatchSize, f.BatchWait = fmt.Sprint(batch.GetMaxEvents()), describe.Duration(batch.GetMaxWait().AsDuration())
	}
	return f
}

func readOptionsForm(values url.Values) optionsForm {
	return optionsForm{
		Polling: values.Has("polling"), BySubject: values.Get("order_by") == "subject",
		BatchSize: strings.TrimSpace(values.Get("batch_max_events")),
		BatchWait: strings.TrimSpace(values.Get("batch_max_wait")),
	}
}

// apply sets the options on an endpoint that already has its policy.
func (f optionsForm) apply(e *pb.Endpoint) error {
	e.Polling = f.Polling
	if f.Polling {
		e.Url = "" // The form hides the field, but still sends it.
	}
	if f.BySubject && e.GetPolicy().GetOrdered() {
		e.Policy.OrderBy = pb.OrderBy_ORDER_BY_SUBJECT.Enum()
	}
	if f.BatchSize == "" || f.BatchSize == "0" {
		return nil
	}
	size, err := strconv.ParseInt(f.BatchSize, 10, 32)
	if err != nil {
		return invalid("policy.batch.max_events", errors.New("must be a whole number"))
	}
	e.Policy.Batch = &pb.BatchPolicy{MaxEvents: int32(size)}
	if f.BatchWait != "" {
		wait, err := lenient.Duration(f.BatchWait)
		if err != nil {
			return invalid("policy.batch.max_wait", err)
		}
		e.Policy.Batch.MaxWait = durationpb.New(wait)
	}
	return nil
}
