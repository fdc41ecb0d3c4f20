package console

import (
	"net/url"
	"strings"

	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/ringback-dev/ringback/internal/api/describe"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// metadataForm holds the field in which the operator edits a tenant's or an endpoint's metadata, one entry to a line.
type metadataForm struct {
	Text string
	// Before is the text with which the form was opened. Unchanged text is not saved, because a value with a line break
	// would not survive being parsed.
	Before string
}

func fillMetadataForm(entries map[string]string) metadataForm {
	text := strings.Join(describe.Metadata(entries), "\n")
	return metadataForm{text, text}
}

func readMetadataForm(values url.Values) metadataForm {
	get := func(name string) string { return strings.TrimSpace(strings.ReplaceAll(values.Get(name), "\r\n", "\n")) }
	return metadataForm{get("metadata"), get("metadata_before")}
}

func (f metadataForm) changed() bool { return f.Text != f.Before }

func (f metadataForm) entries() (map[string]string, error) {
	if !f.changed() {
		return nil, nil
	}
	entries, err := describe.ParseMetadata(lines(f.Text))
	if err != nil {
		return nil, invalid("metadata", err)
	}
	return entries, nil
}

// tenantMetadata returns the form for the metadata of the tenant that the operator is viewing. It returns nil for a
// customer, and for all tenants.
func (c *console) tenantMetadata(req *pageRequest) (*metadataForm, error) {
	if !req.Caller.GetAdmin() || req.AllTenants() {
		return nil, nil
	}
	tenant, err := c.admin.GetTenant(req.ctx, &pb.GetTenantRequest{TenantId: req.Tenant})
	return new(fillMetadataForm(tenant.GetMetadata())), err
}

func (c *console) saveTenantMetadata(req *pageRequest) error {
	form := readMetadataForm(req.r.PostForm)
	entries, err := form.entries()
	if err == nil && form.changed() {
		_, err = c.admin.UpdateTenant(req.ctx, &pb.UpdateTenantRequest{
			TenantId: req.Tenant, Tenant: &pb.Tenant{Metadata: entries},
			UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"metadata"}},
		})
	}
	if err != nil {
		return err
	}
	return req.redirect(c.link("", "tenant", req.Tenant, "done", "metadata"))
}
