package dispatcher

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/limit"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func TestWhichErrorsAreSignsOfStruggle(t *testing.T) {
	var struggles []pb.ErrorKind
	for number := range pb.ErrorKind_name {
		if kind := pb.ErrorKind(number); signal(delivery.Retry, egress.Answer{Err: &pb.AttemptError{Kind: kind}}) == limit.Struggle {
			struggles = append(struggles, kind)
		}
	}
	require.ElementsMatch(t, []pb.ErrorKind{pb.ErrorKind_ERROR_KIND_TIMEOUT, pb.ErrorKind_ERROR_KIND_REFUSED, pb.ErrorKind_ERROR_KIND_PROXY}, struggles)
}
