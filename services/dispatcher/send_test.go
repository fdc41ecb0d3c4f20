package dispatcher

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/egress"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

func TestWhichErrorsAreSignsOfStruggle(t *testing.T) {
	var struggles []pb.ErrorKind
	for number := range pb.ErrorKind_name {
		if kind := pb.ErrorKind(number); signal(delivery.Retry, egress.Response{Err: &pb.AttemptError{Kind: kind}}) == limiter.Struggle {
			struggles = append(struggles, kind)
		}
	}
	require.ElementsMatch(t, []pb.ErrorKind{pb.ErrorKind_ERROR_KIND_TIMEOUT, pb.ErrorKind_ERROR_KIND_REFUSED, pb.ErrorKind_ERROR_KIND_PROXY}, struggles)
}
