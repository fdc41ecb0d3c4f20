package console

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
)

const (
	// contentPolicy must be followed by the origins that may frame the page, or by noAncestors.
	contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"form-action 'self'; base-uri 'none'; frame-ancestors "
	noAncestors  = "'none'"
	maxFormBytes = 1 << 20
)

// protect sets the security headers, limits the size of forms, and rejects cross-origin form submissions.
func protect(next http.Handler, publicOrigin string) http.Handler {
	origins := http.NewCrossOriginProtection()
	// Trust the public origin in case a proxy rewrites Host. This fails only if there is no public URL.
	_ = origins.AddTrustedOrigin(publicOrigin)
	next = origins.Handler(http.MaxBytesHandler(next, maxFormBytes))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", contentPolicy+noAncestors)
		header.Set("Referrer-Policy", "same-origin") // Under no-referrer the console's own forms would have no origin.
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cross-Origin-Opener-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}

// formToken returns the CSRF token that every form of a session must send back. It is derived from the session cookie,
// which other sites cannot read.
func formToken(session string) string {
	mac := hmac.New(sha256.New, []byte(session))
	mac.Write([]byte("ringback console form"))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}
