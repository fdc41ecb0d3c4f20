package svix

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/ringback-dev/ringback/internal/seal/secret"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const maxGracePeriod = 7 * 24 * time.Hour

func (c *call) getSecret() (response, error) {
	key := cmp.Or(c.endpoint.GetPublicKey(), c.endpoint.GetSecret())
	if key != "" {
		return reply(http.StatusOK, map[string]string{"key": key})
	}
	if err := c.requireScope(pb.Scope_SCOPE_MANAGE, "a read-only token cannot see secrets"); err != nil {
		return response{}, err
	}
	return response{}, badRequest("generic_error", "this endpoint's profile does not sign, so it has no secret")
}

func (c *call) rotateSecret() (response, error) {
	in, err := decode[struct {
		Key                string  `json:"key"`
		GracePeriodSeconds *uint32 `json:"gracePeriodSeconds"`
	}](c)
	if err != nil {
		return response{}, err
	}
	request := &pb.RotateSecretRequest{TenantId: c.tenant.GetId(), Id: c.endpoint.GetId(), Secret: in.Key}
	if in.GracePeriodSeconds != nil {
		request.Overlap = durationpb.New(time.Duration(*in.GracePeriodSeconds) * time.Second)
	}
	if request.GetOverlap().AsDuration() > maxGracePeriod {
		return response{}, invalid("gracePeriodSeconds", "must be at most 604800, which is a week")
	}
	_, err = c.admin.RotateSecret(c.ctx, request)
	if violation := fieldViolation(err); violation.GetField() == "secret" {
		err = invalid("key", "%s", violation.GetDescription())
	}
	return noContent(err)
}

func (c *call) getHeaders() (response, error) {
	out := struct {
		Headers   map[string]string `json:"headers"`
		Sensitive []string          `json:"sensitive"`
	}{map[string]string{}, []string{}}
	for name, value := range c.endpoint.GetHeaders() {
		if value == secret.Mask {
			out.Sensitive = append(out.Sensitive, name)
		} else {
			out.Headers[name] = value
		}
	}
	slices.Sort(out.Sensitive)
	return reply(http.StatusOK, out)
}

// setHeaders serves both PUT, which replaces all headers, and PATCH.
func (c *call) setHeaders() (response, error) {
	in, err := decode[struct {
		Headers       map[string]*string `json:"headers"`
		DeleteHeaders []string           `json:"deleteHeaders"`
	}](c)
	if err != nil {
		return response{}, err
	}
	if in.Headers == nil {
		return response{}, invalid("headers", "is required")
	}
	headers := map[string]string{}
	if c.r.Method == http.MethodPatch {
		maps.Copy(headers, c.endpoint.GetHeaders()) // A masked value that is sent back keeps the stored one.
	}
	for _, changed := range slices.AppendSeq(in.DeleteHeaders, maps.Keys(in.Headers)) {
		maps.DeleteFunc(headers, func(name, _ string) bool { return strings.EqualFold(name, changed) })
	}
	for name, value := range in.Headers {
		if value != nil {
			headers[name] = *value
		}
	}
	_, err = c.changeEndpoint(&pb.Endpoint{Headers: headers}, "headers")
	return noContent(err)
}
