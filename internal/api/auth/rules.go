package auth

import (
	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A rule says who may make a call.
type rule struct {
	// allows returns an error if the caller may not make the call. It is nil if the call needs no credentials.
	allows func(Identity) error
	// allTenants lets the admin use "-" as the tenant id.
	allTenants bool
	// deleted lets the admin name a tenant that has been deleted.
	deleted bool
}

func (r rule) orAllTenants() rule { r.allTenants = true; return r }

// rules returns the access rule of every RPC. An RPC with no rule is denied to everyone.
func rules() map[string]rule {
	var (
		open    = rule{}
		anyone  = rule{allows: withKey}
		admin   = rule{allows: isAdmin}
		publish = rule{allows: needs(pb.Scope_SCOPE_PUBLISH, "publish")}
		read    = rule{allows: needs(pb.Scope_SCOPE_READ, "read")}
		manage  = rule{allows: needs(pb.Scope_SCOPE_MANAGE, "manage")}
		poll    = rule{allows: needs(pb.Scope_SCOPE_POLL, "poll")}
		hooks   = rule{allows: hasHooks}
		orcid   = rule{allows: hasOrcidToken}
	)
	return map[string]rule{
		"/grpc.health.v1.Health/Check":                                   open,
		"/grpc.health.v1.Health/List":                                    open,
		"/grpc.health.v1.Health/Watch":                                   open,
		"/grpc.reflection.v1.ServerReflection/ServerReflectionInfo":      open,
		"/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo": open,

		pb.IngestService_Publish_FullMethodName:            publish.orAllTenants(),
		pb.IngestService_PublishBatch_FullMethodName:       publish.orAllTenants(),
		pb.IngestService_UploadPayload_FullMethodName:      publish.orAllTenants(),
		pb.IngestService_RetryDelivery_FullMethodName:      manage,
		pb.IngestService_CancelDelivery_FullMethodName:     manage,
		pb.IngestService_CancelUnsubscribed_FullMethodName: manage,
		pb.IngestService_ReplayDeliveries_FullMethodName:   manage,
		pb.IngestService_RecoverDeliveries_FullMethodName:  manage.orAllTenants(),
		pb.IngestService_GetRecovery_FullMethodName:        read.orAllTenants(),
		pb.IngestService_GetReplay_FullMethodName:          read,
		pb.IngestService_PollDeliveries_FullMethodName:     poll,
		pb.IngestService_AckDeliveries_FullMethodName:      poll,
		pb.IngestService_DeletePayload_FullMethodName:      admin.orAllTenants(),

		pb.AdminService_CreateTenant_FullMethodName:      admin,
		pb.AdminService_GetTenant_FullMethodName:         admin,
		pb.AdminService_ListTenants_FullMethodName:       admin,
		pb.AdminService_UpdateTenant_FullMethodName:      admin,
		pb.AdminService_DeleteTenant_FullMethodName:      admin,
		pb.AdminService_CreateKey_FullMethodName:         admin.orAllTenants(),
		pb.AdminService_ListKeys_FullMethodName:          admin.orAllTenants(),
		pb.AdminService_DeleteKey_FullMethodName:         admin.orAllTenants(),
		pb.AdminService_CreateEndpoint_FullMethodName:    manage,
		pb.AdminService_GetEndpoint_FullMethodName:       read,
		pb.AdminService_ListEndpoints_FullMethodName:     read.orAllTenants(),
		pb.AdminService_UpdateEndpoint_FullMethodName:    manage,
		pb.AdminService_DeleteEndpoint_FullMethodName:    manage,
		pb.AdminService_PauseEndpoint_FullMethodName:     manage,
		pb.AdminService_ResumeEndpoint_FullMethodName:    manage,
		pb.AdminService_RotateSecret_FullMethodName:      manage,
		pb.AdminService_TestEndpoint_FullMethodName:      manage,
		pb.AdminService_TestTransform_FullMethodName:     manage,
		pb.AdminService_PutEventType_FullMethodName:      admin,
		pb.AdminService_GetEventType_FullMethodName:      read,
		pb.AdminService_ListEventTypes_FullMethodName:    read,
		pb.AdminService_DeleteEventType_FullMethodName:   admin,
		pb.AdminService_ListChanges_FullMethodName:       {allows: isAdmin, allTenants: true, deleted: true},
		pb.AdminService_CreateBackup_FullMethodName:      admin,
		pb.AdminService_CreateConsoleLink_FullMethodName: {allows: mayCreateLink},
		pb.AdminService_CreateSession_FullMethodName:     {allows: maySignIn},
		pb.AdminService_DeleteSession_FullMethodName:     {allows: isSession},
		pb.AdminService_GetCaller_FullMethodName:         anyone,

		pb.QueryService_ListDeliveries_FullMethodName:   read.orAllTenants(),
		pb.QueryService_GetDelivery_FullMethodName:      read.orAllTenants(),
		pb.QueryService_ListAttempts_FullMethodName:     read.orAllTenants(),
		pb.QueryService_GetEvent_FullMethodName:         read.orAllTenants(),
		pb.QueryService_GetPayload_FullMethodName:       read.orAllTenants(),
		pb.QueryService_GetEndpointStats_FullMethodName: read,
		pb.QueryService_GetTenantStats_FullMethodName:   read.orAllTenants(),
		pb.QueryService_WatchAttempts_FullMethodName:    read.orAllTenants(),
		pb.QueryService_GetStatus_FullMethodName:        admin,

		pb.QueryService_ListEvents_FullMethodName:           read.orAllTenants(),
		pb.QueryService_ExplainEvent_FullMethodName:         read.orAllTenants(),
		pb.QueryService_PreviewRequest_FullMethodName:       read.orAllTenants(),
		pb.QueryService_ListEndpointAttempts_FullMethodName: read,
		pb.QueryService_ListTenantStats_FullMethodName:      admin,

		pb.AdminService_LookupTenant_FullMethodName:        anyone,
		pb.IngestService_ResendEvent_FullMethodName:        manage,
		pb.IngestService_DeleteResponse_FullMethodName:     admin.orAllTenants(),
		pb.QueryService_GetEndpointCounts_FullMethodName:   read,
		pb.IdempotencyService_BeginRequest_FullMethodName:  manage,
		pb.IdempotencyService_FinishRequest_FullMethodName: manage,

		pb.HookService_SetNotifyEndpoint_FullMethodName: hooks,
		pb.HookService_CreateCallback_FullMethodName:    hooks,
		pb.HookService_IssueToken_FullMethodName:        {allows: mayGetTokens},
		pb.HookService_RegisterHook_FullMethodName:      orcid,
		pb.HookService_UnregisterHook_FullMethodName:    orcid,

		pb.CallbackService_FindCallbacks_FullMethodName:   hooks,
		pb.CallbackService_RetrievePayload_FullMethodName: open, // The token in the request authorizes it.
	}
}

const (
	noToken = storedpb.PassKind_PASS_KIND_UNSPECIFIED
	access  = storedpb.PassKind_PASS_KIND_ORCID_ACCESS
	refresh = storedpb.PassKind_PASS_KIND_ORCID_REFRESH
	link    = storedpb.PassKind_PASS_KIND_CONSOLE_LINK
	session = storedpb.PassKind_PASS_KIND_CONSOLE_SESSION
)

// withKey allows keys and console sessions, and rejects single-purpose tokens.
func withKey(i Identity) error {
	if i.tokenKind != noToken && i.tokenKind != session {
		return apierr.Unauthenticated("this token is not good for this call: use an API key")
	}
	return nil
}

func isAdmin(i Identity) error {
	if err := withKey(i); err != nil || i.Admin {
		return err
	}
	return apierr.Denied(`this call needs the admin key, or a key with the scope "admin"`)
}

func needs(scope pb.Scope, name string) func(Identity) error {
	return func(i Identity) error {
		if err := withKey(i); err != nil || i.Can(scope) {
			return err
		}
		return apierr.Denied("this call needs a key with the scope %q", name)
	}
}

// hasHooks requires a tenant's own key with the hooks scope, because these requests do not name a tenant.
func hasHooks(i Identity) error {
	if i.IsInstallationWide() || i.tokenKind == session {
		return apierr.Denied(`this call needs a tenant's own key, with the scope "hooks"`)
	}
	return needs(pb.Scope_SCOPE_HOOKS, "hooks")(i)
}

func mayGetTokens(i Identity) error {
	if i.tokenKind == refresh {
		return nil
	}
	return hasHooks(i)
}

func hasOrcidToken(i Identity) error {
	if i.tokenKind != access {
		return apierr.Unauthenticated("this call needs an access token from /oauth/token")
	}
	return nil
}

// mayCreateLink denies a tenant's console session, which could otherwise renew itself indefinitely with new links.
func mayCreateLink(i Identity) error {
	if i.tokenKind == session && !i.Admin {
		return apierr.Denied("a console session cannot make links: use an API key")
	}
	return needs(pb.Scope_SCOPE_MANAGE, "manage")(i)
}

func maySignIn(i Identity) error {
	if i.tokenKind == link || i.linkToken != "" || i.Admin && i.tokenKind == noToken {
		return nil
	}
	return apierr.Denied(`signing in takes the admin key, a key with the scope "admin", or a console link`)
}

func isSession(i Identity) error {
	if i.tokenKind != session {
		return apierr.Denied("this call needs the token of the console session to end: to revoke a key, delete it")
	}
	return nil
}
