package console

import (
	"net/http"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func (req *pageRequest) cookieName() string {
	if req.Framed {
		return framedCookieName
	}
	return "ringback_session"
}

type signInPage struct {
	Error string
	Next  string // The page to redirect to after signing in.
}

func (c *console) signIn(req *pageRequest) error {
	next := req.r.PostFormValue("next")
	err := c.startSession(req, req.r.PostFormValue("key"), next)
	if isAuthError(err) {
		return c.render(req, http.StatusUnauthorized, "sign-in", signInPage{"That is not the admin key.", next})
	}
	return err
}

// enter signs the user in with the token of a console link.
func (c *console) enter(req *pageRequest) error {
	err := c.startSession(req, req.param("token"), "")
	if isAuthError(err) {
		return c.render(req, http.StatusUnauthorized, "message", messagePage{
			"This link has expired", "Links work for a short while only. Go back to where you found it for a new one.",
		})
	}
	return err
}

func isAuthError(err error) bool {
	return status.Code(err) == codes.Unauthenticated || status.Code(err) == codes.PermissionDenied
}

// startSession exchanges credentials for a session cookie and redirects to next. The browser never stores the admin
// key.
func (c *console) startSession(req *pageRequest, credentials, next string) error {
	session, err := c.admin.CreateSession(withBearer(req.ctx, strings.TrimSpace(credentials)), &pb.CreateSessionRequest{})
	if err != nil {
		return err
	}
	if req.Framed {
		caller, err := c.admin.GetCaller(withBearer(req.ctx, session.GetToken()), &pb.GetCallerRequest{})
		if err != nil {
			return err
		}
		if isOperator(caller) {
			return c.render(req, http.StatusForbidden, "message", messagePage{
				"Not allowed", "The operator's console cannot be shown in a frame. Open it in a tab of its own.",
			})
		}
	}
	c.setCookie(req, session.GetToken(), int(time.Until(session.GetExpiresAt().AsTime()).Seconds()))
	if !strings.HasPrefix(next, "/console/") || strings.Contains(next, `\`) {
		next = "/"
	}
	return req.redirect(c.base + next)
}

// signOut revokes the session, so that a copy of the cookie stops working too.
func (c *console) signOut(req *pageRequest) error {
	_, err := c.admin.DeleteSession(req.ctx, &pb.DeleteSessionRequest{})
	if err != nil && status.Code(err) != codes.Unimplemented { // The first release of ingest cannot revoke sessions.
		return err
	}
	c.setCookie(req, "", -1)
	return c.home(req)
}

func (c *console) home(req *pageRequest) error { return req.redirect(c.link("")) }

// askToSignIn renders the sign-in page for a request whose session is missing or has expired.
func (c *console) askToSignIn(req *pageRequest) error {
	if req.Framed { // The sign-in form is for the operator, so it is never framed.
		req.Caller = nil
		return c.render(req, http.StatusUnauthorized, "message", messagePage{
			"Your session has ended", "Reload the page to start a new one.",
		})
	}
	var page signInPage
	if req.r.Method == http.MethodGet {
		page.Next = req.r.URL.RequestURI()
	}
	if req.session != "" {
		page.Error = "Your session has ended. Sign in again, or open a new link."
	}
	req.Caller = nil
	if req.r.URL.Path == "/" {
		return c.render(req, http.StatusOK, "sign-in", page)
	}
	return c.render(req, http.StatusUnauthorized, "sign-in", page)
}

func (c *console) setCookie(req *pageRequest, token string, seconds int) {
	cookie := &http.Cookie{
		Name:     req.cookieName(),
		Value:    token,
		Path:     c.link(""),
		MaxAge:   seconds,
		HttpOnly: true,
		Secure:   c.secure,
		SameSite: http.SameSiteLaxMode, // Strict would drop the cookie when a user follows a link from another site.
	}
	if req.Framed {
		cookie.Partitioned, cookie.Secure, cookie.SameSite = true, true, http.SameSiteNoneMode
	}
	http.SetCookie(req.w, cookie)
}
