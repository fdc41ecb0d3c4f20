package ingest

import (
	"github.com/ringback-dev/ringback/internal/api/apierr"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// checkNewSettings rejects an endpoint that uses a setting which the first release would ignore, unless upgraded says
// that no service of that release is running any more. A new setting that affects deliveries must be listed here.
func checkNewSettings(spec *pb.Endpoint, upgraded bool) error {
	for _, setting := range []struct {
		field string
		used  bool
	}{
		{"profile", spec.GetProfile() == pb.Profile_PROFILE_SVIX},
		{"client_certificate", spec.GetClientCertificate() != nil},
		{"signature", spec.GetSignature() != nil},
		{"transform", spec.GetTransform() != ""},
		{"polling", spec.GetPolling()},
		{"policy.order_by", spec.GetPolicy().GetOrderBy() == pb.OrderBy_ORDER_BY_SUBJECT},
		{"policy.batch", spec.GetPolicy().GetBatch() != nil},
	} {
		if setting.used && !upgraded {
			return errNotUpgraded(setting.field)
		}
	}
	return nil
}

func errNotUpgraded(field string) error {
	return apierr.Precondition("%s: a service of an earlier release is still running, and does not support "+
		"this setting: finish the upgrade first", field)
}
