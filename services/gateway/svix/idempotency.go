package svix

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const (
	// Together, these timeouts are shorter than the 30 seconds for which a key stays claimed.
	runTimeout    = 22 * time.Second
	finishTimeout = 5 * time.Second

	statusBytes = 2 // A saved response is its status, followed by its body.
)

// idempotencyKey returns a digest of the request's URL and its idempotency-key header, or "" if it has none. The
// services keep the keys of different tokens apart.
func (c *call) idempotencyKey() string {
	key := c.r.Header.Get("Idempotency-Key")
	if key == "" {
		return ""
	}
	digest := sha256.Sum256([]byte(c.r.URL.RequestURI() + "\x00" + key))
	return hex.EncodeToString(digest[:])
}

// idempotent saves a handler's successful response, and returns that when the request is repeated.
func idempotent(handle handler) handler {
	return func(c *call) (response, error) {
		key := []byte(c.idempotencyKey())
		if len(key) == 0 {
			return handle(c)
		}
		begun, err := c.idempotency.BeginRequest(c.ctx, &pb.BeginRequestRequest{Key: key})
		switch saved := begun.GetResponse(); {
		case status.Code(err) == codes.PermissionDenied:
			return handle(c) // A caller without the manage scope. The operation decides whether that is enough.
		case err != nil:
			return response{}, err
		case len(saved) >= statusBytes:
			return response{int(binary.BigEndian.Uint16(saved)), saved[statusBytes:]}, nil
		}

		// A client that disconnects will repeat the request, so finish it and save the response regardless.
		detached := context.WithoutCancel(c.ctx)
		runCtx, cancelRun := context.WithTimeout(detached, runTimeout)
		defer cancelRun()
		c.ctx = runCtx
		result, err := handle(c)

		finish := &pb.FinishRequestRequest{Key: key, Claim: begun.GetClaim(), Owner: c.tenant.GetId()}
		if err == nil {
			finish.Response = append(binary.BigEndian.AppendUint16(nil, uint16(result.status)), result.body...)
		}
		finishCtx, cancelFinish := context.WithTimeout(detached, finishTimeout)
		defer cancelFinish()
		if _, finishErr := c.idempotency.FinishRequest(finishCtx, finish); finishErr != nil {
			c.Logger.Warn("cannot save the response for an idempotency key", "error", finishErr)
		}
		c.ctx = detached
		return result, err
	}
}
