package svix

import (
	"net/http"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const maxTokenLifetime = 28 * day

func (c *call) createPortalAccess() (response, error) {
	in, err := decode[struct {
		Application  *appIn   `json:"application"`
		FeatureFlags []string `json:"featureFlags"`
		ReadOnly     bool     `json:"readOnly"`
		Capabilities []string `json:"capabilities"`
		Expiry       *uint32  `json:"expiry"`
	}](c)
	if err != nil {
		return response{}, err
	}
	lifetime := maxTokenLifetime
	if in.Expiry != nil {
		lifetime = time.Duration(*in.Expiry) * time.Second
	}
	if lifetime == 0 || lifetime > maxTokenLifetime {
		return response{}, invalid("expiry", "must be from 1 to 2419200 seconds, which is 28 days")
	}
	if err := c.findOrCreateApp(in.Application); err != nil {
		return response{}, err
	}
	link, err := c.admin.CreateConsoleLink(c.ctx, &pb.CreateConsoleLinkRequest{
		TenantId: c.tenant.GetId(), WithToken: true, Ttl: durationpb.New(lifetime), FeatureFlags: in.FeatureFlags,
		ReadOnly: in.ReadOnly || in.Capabilities != nil && !slices.Contains(in.Capabilities, "ManageEndpoint"),
	})
	if err != nil {
		return response{}, err
	}
	return reply(http.StatusOK, map[string]string{"url": link.GetUrl(), "token": link.GetToken()})
}

func (c *call) logout() (response, error) {
	_, err := c.admin.DeleteSession(c.ctx, &pb.DeleteSessionRequest{})
	return noContent(err)
}
