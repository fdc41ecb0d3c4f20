package gateway

import (
	"hash/crc32"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// crossrefCallback is the response to createNotificationCallback.
type crossrefCallback struct {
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

func newCrossrefCallback(c *pb.Callback) crossrefCallback {
	format := func(t *timestamppb.Timestamp) string { return t.AsTime().Format(time.DateTime) + ".0" }
	return crossrefCallback{
		// No route accepts this id as input. It increases with time and is small enough to be exact as a JSON number.
		ID: c.GetCreatedAt().AsTime().UnixMilli()*1000 +
			int64(crc32.ChecksumIEEE([]byte(c.GetDeliveryId()))%1000),
		Status:                  "N",
		Serviced:                format(c.GetOccurredAt()),
		NotifyEndpoint:          c.GetEndpointId(),
		NotifyPayloadID:         c.GetRetrieveToken(),
		NotifyPayloadExpiration: format(c.GetExpiresAt()),
		InternalTrackingID:      orNull(c.GetSourceId()),
		ExternalTrackingID:      orNull(c.GetReference()),
		RecordCreated:           format(c.GetCreatedAt()),
	}
}

// crossrefSearchResult is one element of the response to findNotificationCallbackAttempts.
type crossrefSearchResult struct {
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

func newCrossrefSearchResult(c *pb.Callback) crossrefSearchResult {
	format := func(t *timestamppb.Timestamp) string { return t.AsTime().Format(time.RFC3339) }
	audit := make([]auditLine, len(c.GetAttempts()))
	for i, attempt := range c.GetAttempts() {
		audit[i] = auditLine{attempt.GetUrl(), format(attempt.GetStartedAt()), attempt.GetError().GetMessage()}
		if status := int(attempt.GetStatusCode()); status != 0 {
			audit[i].Explanation = "http status " + strconv.Itoa(status)
		}
	}
	return crossrefSearchResult{
		c.GetEndpointId(), orNull(c.GetReference()), format(c.GetOccurredAt()), c.GetRetrieveUrl(),
		format(c.GetExpiresAt()), audit,
	}
}

func orNull(s string) *string {
	if s == "" {
		return nil
	}
	return &s
}
