package auth

import (
	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A rule says who may make a call.
type rule struct {
	// allows is nil for a call that needs no credentials.
	allows func(Identity) error
	// everyone lets the admin name the tenant `-`.
	everyone bool
	// deleted lets the admin name a tenant that is no more.
	deleted bool
}

func (r rule) orEveryone() rule { r.everyone = true; return r }

// rules has an entry for every RPC. One without is refused to everybody.
func rules() map[string]rule {
	var (
		open    = rule{}
		anyone  = rule{allows: withKey}
		admin   = rule{allows: isAdmin}
		publish = rule{allows: needs(pb.Scope_SCOPE_PUBLISH, "publish")}
		read    = rule{allows: needs(pb.Scope_SCOPE_READ, "read")}
		manage  = rule{allows: needs(pb.Scope_SCOPE_MANAGE, "manage")}
		hooks   = rule{allows: hasHooks}
		orcid   = rule{allows: hasOrcidToken}
	)
	return map[string]rule{
		"/grpc.health.v1.Health/Check":                                   open,
		"/grpc.health.v1.Health/List":                                    open,
		"/grpc.health.v1.Health/Watch":                                   open,
		"/grpc.reflection.v1.ServerReflection/ServerReflectionInfo":      open,
		"/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo": open,

		pb.IngestService_Publish_FullMethodName:          publish.orEveryone(),
		pb.IngestService_PublishBatch_FullMethodName:     publish.orEveryone(),
		pb.IngestService_UploadPayload_FullMethodName:    publish.orEveryone(),
		pb.IngestService_RetryDelivery_FullMethodName:    manage,
		pb.IngestService_CancelDelivery_FullMethodName:   manage,
		pb.IngestService_ReplayDeliveries_FullMethodName: manage,
		pb.IngestService_GetReplay_FullMethodName:        read,
		pb.IngestService_DeletePayload_FullMethodName:    admin.orEveryone(),

		pb.AdminService_CreateTenant_FullMethodName:      admin,
		pb.AdminService_GetTenant_FullMethodName:         admin,
		pb.AdminService_ListTenants_FullMethodName:       admin,
		pb.AdminService_UpdateTenant_FullMethodName:      admin,
		pb.AdminService_DeleteTenant_FullMethodName:      admin,
		pb.AdminService_CreateKey_FullMethodName:         admin,
		pb.AdminService_ListKeys_FullMethodName:          admin,
		pb.AdminService_DeleteKey_FullMethodName:         admin,
		pb.AdminService_CreateEndpoint_FullMethodName:    manage,
		pb.AdminService_GetEndpoint_FullMethodName:       read,
		pb.AdminService_ListEndpoints_FullMethodName:     read.orEveryone(),
		pb.AdminService_UpdateEndpoint_FullMethodName:    manage,
		pb.AdminService_DeleteEndpoint_FullMethodName:    manage,
		pb.AdminService_PauseEndpoint_FullMethodName:     manage,
		pb.AdminService_ResumeEndpoint_FullMethodName:    manage,
		pb.AdminService_RotateSecret_FullMethodName:      manage,
		pb.AdminService_TestEndpoint_FullMethodName:      manage,
		pb.AdminService_PutEventType_FullMethodName:      admin,
		pb.AdminService_GetEventType_FullMethodName:      read,
		pb.AdminService_ListEventTypes_FullMethodName:    read,
		pb.AdminService_DeleteEventType_FullMethodName:   admin,
		pb.AdminService_ListChanges_FullMethodName:       {allows: isAdmin, everyone: true, deleted: true},
		pb.AdminService_CreateConsoleLink_FullMethodName: {allows: mayInvite},
		pb.AdminService_CreateSession_FullMethodName:     {allows: maySignIn},
		pb.AdminService_GetCaller_FullMethodName:         anyone,

		pb.QueryService_ListDeliveries_FullMethodName:   read.orEveryone(),
		pb.QueryService_GetDelivery_FullMethodName:      read.orEveryone(),
		pb.QueryService_ListAttempts_FullMethodName:     read.orEveryone(),
		pb.QueryService_GetEvent_FullMethodName:         read.orEveryone(),
		pb.QueryService_GetPayload_FullMethodName:       read.orEveryone(),
		pb.QueryService_GetEndpointStats_FullMethodName: read,
		pb.QueryService_GetTenantStats_FullMethodName:   read.orEveryone(),
		pb.QueryService_WatchAttempts_FullMethodName:    read.orEveryone(),
		pb.QueryService_GetStatus_FullMethodName:        admin,

		pb.HookService_SetNotifyEndpoint_FullMethodName: hooks,
		pb.HookService_CreateCallback_FullMethodName:    hooks,
		pb.HookService_IssueToken_FullMethodName:        {allows: mayGetTokens},
		pb.HookService_RegisterHook_FullMethodName:      orcid,
		pb.HookService_UnregisterHook_FullMethodName:    orcid,

		pb.CallbackService_FindCallbacks_FullMethodName:   hooks,
		pb.CallbackService_RetrievePayload_FullMethodName: open, // Its token is the proof.
	}
}

const (
	noPass  = storedpb.PassKind_PASS_KIND_UNSPECIFIED
	access  = storedpb.PassKind_PASS_KIND_ORCID_ACCESS
	refresh = storedpb.PassKind_PASS_KIND_ORCID_REFRESH
	link    = storedpb.PassKind_PASS_KIND_CONSOLE_LINK
	session = storedpb.PassKind_PASS_KIND_CONSOLE_SESSION
)

// withKey allows keys and console sessions, and none of the tokens that are good for one thing alone.
func withKey(i Identity) error {
	if i.pass != noPass && i.pass != session {
		return apierr.Unauthenticated("this token is not good for this call")
	}
	return nil
}

func isAdmin(i Identity) error {
	if err := withKey(i); err != nil || i.Admin {
		return err
	}
	return apierr.Denied("this call needs the admin key")
}

func needs(scope pb.Scope, name string) func(Identity) error {
	return func(i Identity) error {
		if err := withKey(i); err != nil || i.Can(scope) {
			return err
		}
		return apierr.Denied("this call needs a key with the scope %q", name)
	}
}

// hasHooks wants a tenant's own key: these calls name no tenant.
func hasHooks(i Identity) error {
	if i.Admin || i.pass == session {
		return apierr.Denied(`this call needs a tenant's own key, with the scope "hooks"`)
	}
	return needs(pb.Scope_SCOPE_HOOKS, "hooks")(i)
}

func mayGetTokens(i Identity) error {
	if i.pass == refresh {
		return nil
	}
	return hasHooks(i)
}

func hasOrcidToken(i Identity) error {
	if i.pass != access {
		return apierr.Unauthenticated("this call needs an access token from /oauth/token")
	}
	return nil
}

// mayInvite keeps a tenant's visitor from prolonging the visit for ever.
func mayInvite(i Identity) error {
	if i.pass == session && !i.Admin {
		return apierr.Denied("a console session cannot make links")
	}
	return needs(pb.Scope_SCOPE_MANAGE, "manage")(i)
}

func maySignIn(i Identity) error {
	if i.pass == link || i.Admin && i.pass == noPass {
		return nil
	}
	return apierr.Denied("signing in takes the admin key or a console link")
}
