package gateway

import (
	"hash/crc32"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// A record is Crossref's answer to createNotificationCallback.
type record struct {
	ID                      int64   `json:"id"`
	Status                  string  `json:"status"`
	Completed               *string `json:"completed"`
	Serviced                string  `json:"serviced"`
	NotifyEndpoint          string  `json:"notifyEndpoint"`
	NotifyPayloadID         string  `json:"notifyPayloadId"`
	NotifyPayloadExpiration string  `json:"notifyPayloadExpiration"`
	InternalTrackingID      *string `json:"internalTrackingId"`
	ExternalTrackingID      *string `json:"externalTrackingId"`
	RecordCreated           string  `json:"recordCreated"`
	RecordUpdated           *string `json:"recordUpdated"`
}

func recordOf(c *pb.Callback) record {
	spell := func(t *timestamppb.Timestamp) string { return t.AsTime().Format(time.DateTime) + ".0" }
	return record{
		// No route takes this number. It rises with time, and is small enough for a JSON number to hold exactly.
		ID:                      c.GetCreatedAt().AsTime().UnixMilli()*1000 + int64(crc32.ChecksumIEEE([]byte(c.GetDeliveryId()))%1000),
		Status:                  "N",
		Serviced:                spell(c.GetOccurredAt()),
		NotifyEndpoint:          c.GetEndpointId(),
		NotifyPayloadID:         c.GetRetrieveToken(),
		NotifyPayloadExpiration: spell(c.GetExpiresAt()),
		InternalTrackingID:      orNull(c.GetSourceId()),
		ExternalTrackingID:      orNull(c.GetReference()),
		RecordCreated:           spell(c.GetCreatedAt()),
	}
}

// A finding is one element of Crossref's answer to findNotificationCallbackAttempts.
type finding struct {
	NotifyEndpoint string      `json:"notify-endpoint"`
	ExternalID     *string     `json:"external-id"`
	ServiceDate    string      `json:"service-date"`
	RetrieveURL    string      `json:"retrieve-url"`
	Expiration     string      `json:"retrieve-url-expiration-date"`
	Audit          []auditLine `json:"audit"`
}

type auditLine struct {
	NotifyURL   string `json:"notify-url"`
	Date        string `json:"date"`
	Explanation string `json:"explanation"`
}

func findingOf(c *pb.Callback) finding {
	spell := func(t *timestamppb.Timestamp) string { return t.AsTime().Format(time.RFC3339) }
	audit := make([]auditLine, len(c.GetAttempts()))
	for i, attempt := range c.GetAttempts() {
		audit[i] = auditLine{attempt.GetUrl(), spell(attempt.GetStartedAt()), attempt.GetError().GetMessage()}
		if status := int(attempt.GetStatusCode()); status != 0 {
			audit[i].Explanation = "http status " + strconv.Itoa(status)
		}
	}
	return finding{c.GetEndpointId(), orNull(c.GetReference()), spell(c.GetOccurredAt()), c.GetRetrieveUrl(), spell(c.GetExpiresAt()), audit}
}

func orNull(s string) *string {
	if s == "" {
		return nil
	}
	return &s
}
