package ingest

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// recordUpdated is the event type to which ORCID hooks subscribe.
const recordUpdated = "record.updated"

// SetNotifyEndpoint implements pb.HookServiceServer.
func (s *Service) SetNotifyEndpoint(ctx context.Context, req *pb.SetNotifyEndpointRequest) (*emptypb.Empty, error) {
	if err := checkID("endpoint", req.GetEndpoint(), maxID); err != nil {
		return nil, err
	}
	want := &pb.Endpoint{
		Id: req.GetEndpoint(), Url: req.GetUrl(), Profile: pb.Profile_PROFILE_CROSSREF, EventTypes: []string{testType},
	}
	_, err := s.createEndpoint(ctx, want)
	if apierr.Is(err, apierr.KindExists) {
		_, err = s.editEndpoint(ctx, req.GetEndpoint(), func(spec *pb.Endpoint) error {
			if !s.Registry.Profile(spec.GetProfile()).SelfService {
				return apierr.Exists("endpoint",
					"%q is the id of another kind of endpoint: choose another name", spec.GetId())
			}
			if err := checkCredentialsStay(auth.Caller(ctx), spec, req.GetUrl()); err != nil {
				return err
			}
			spec.Url = req.GetUrl()
			return nil
		})
	}
	return &emptypb.Empty{}, err
}

// CreateCallback implements pb.HookServiceServer.
func (s *Service) CreateCallback(ctx context.Context, req *pb.CreateCallbackRequest) (*pb.Callback, error) {
	if req.GetEndpoint() == "" {
		return nil, apierr.Invalid("endpoint", "is required")
	}
	endpoint, err := s.endpoint(ctx, req.GetEndpoint())
	if err != nil {
		return nil, err
	}
	if !endpoint.Profile.SelfService {
		return nil, apierr.NotFound("endpoint", req.GetEndpoint())
	}
	// A test callback has no producer to give it an id, but Crossref's clients expect one.
	sourceID := strconv.FormatUint(uint64(id.NewUID())>>1, 10)
	result := s.publish(ctx, true, &pb.Event{
		Type: testType, Body: req.GetContent(), ContentType: req.GetContentType(), Reference: req.GetReference(),
		EndpointIds: []string{req.GetEndpoint()}, SourceId: sourceID,
	})[0]
	if result.Err != nil {
		return nil, result.Err
	}
	deliveryID := publish.DeliveryIDs(result.Event)[0]
	delivery, _ := id.Delivery.Parse(deliveryID) // This cannot fail, because the id was just formatted.
	grant := s.Registry.Grant(endpoint, delivery, id.FromBytes(result.Event.GetId()), result.Seq, 0)
	token := s.Registry.RetrieveToken(grant)
	return &pb.Callback{
		DeliveryId: deliveryID, EndpointId: req.GetEndpoint(), Reference: req.GetReference(), SourceId: sourceID,
		OccurredAt: timestamppb.New(time.Unix(0, result.Event.GetOccurredAt())), CreatedAt: timestamppb.New(delivery.Time()),
		RetrieveToken: token, RetrieveUrl: registry.RetrieveURL(s.PublicURL, token),
		ExpiresAt: timestamppb.New(grant.ExpiresAt()),
	}, nil
}

// IssueToken implements pb.HookServiceServer.
func (s *Service) IssueToken(ctx context.Context, _ *pb.IssueTokenRequest) (*pb.IssueTokenResponse, error) {
	issue := s.Auth.OrcidTokens
	if !s.Broker.Upgraded() {
		issue = s.Auth.LongOrcidTokens
	}
	access, refresh := issue(auth.Caller(ctx))
	return &pb.IssueTokenResponse{
		AccessToken: access, RefreshToken: refresh, ExpiresIn: durationpb.New(auth.OrcidTokenLifetime),
	}, nil
}

// RegisterHook implements pb.HookServiceServer.
func (s *Service) RegisterHook(ctx context.Context, req *pb.RegisterHookRequest) (*pb.RegisterHookResponse, error) {
	want, have, err := s.findHooks(ctx, req.GetOrcid(), req.GetUrl())
	if err != nil || len(have) > 0 {
		return &pb.RegisterHookResponse{}, err
	}
	_, err = s.createEndpoint(ctx, want)
	if apierr.Is(err, apierr.KindExists) {
		return &pb.RegisterHookResponse{}, nil
	}
	return &pb.RegisterHookResponse{Created: true}, err
}

// UnregisterHook implements pb.HookServiceServer.
func (s *Service) UnregisterHook(ctx context.Context, req *pb.UnregisterHookRequest) (*emptypb.Empty, error) {
	want, have, err := s.findHooks(ctx, req.GetOrcid(), req.GetUrl())
	if err != nil {
		return nil, err
	}
	if len(have) == 0 {
		return nil, apierr.NotFound("a hook with that URL for the record", want.GetSubjects()[0])
	}
	for _, hook := range have {
		if err := s.deleteEndpoint(ctx, hook.Spec.GetId()); err != nil {
			return nil, err
		}
	}
	return &emptypb.Empty{}, nil
}

// findHooks returns the endpoint to create for an ORCID hook, and the existing endpoints that already represent that
// hook. An operator may have imported those under any id. The new endpoint's id is derived from the record and URL, so
// concurrent registrations create only one endpoint.
func (s *Service) findHooks(
	ctx context.Context, orcid, url string,
) (want *pb.Endpoint, have []*registry.Endpoint, err error) {
	record, ok := profile.ParseORCID(orcid)
	if !ok {
		return nil, nil, apierr.NotFound("record", orcid)
	}
	url, err = egress.NormalizeURL(url)
	if err != nil {
		return nil, nil, apierr.Invalid("url", "%v", err)
	}
	if err := s.Registry.Sync(ctx); err != nil {
		return nil, nil, fmt.Errorf("sync registry: %w", err)
	}
	want = &pb.Endpoint{
		Id: record + "." + broker.Digest(url)[:16], Url: url, Profile: pb.Profile_PROFILE_ORCID,
		EventTypes: []string{recordUpdated}, Subjects: []string{record},
	}
	have = s.Registry.Match(auth.Tenant(ctx).UID, registry.Match{Type: recordUpdated, Subjects: want.GetSubjects()})
	return want, slices.DeleteFunc(have, func(e *registry.Endpoint) bool {
		return !e.Profile.ReceivesBroadcasts || e.Spec.GetUrl() != url ||
			!slices.Equal(e.Spec.GetSubjects(), want.GetSubjects())
	}), nil
}
