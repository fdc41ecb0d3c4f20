package console

import (
	"net/http"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

const cookieName = "ringback_session"

type signInPage struct {
	Problem string
	Next    string // The page to go on to.
}

func (c *console) signIn(v *visit) error {
	next := v.r.PostFormValue("next")
	err := c.startSession(v, v.r.PostFormValue("key"), next)
	if turnedAway(err) {
		return c.render(v, http.StatusUnauthorized, "sign-in", signInPage{"That is not the admin key.", next})
	}
	return err
}

func (c *console) enter(v *visit) error {
	err := c.startSession(v, v.param("token"), "")
	if turnedAway(err) {
		return c.render(v, http.StatusUnauthorized, "message", messagePage{"This link has expired", "Links work for a short while only. Go back to where you found it for a new one."})
	}
	return err
}

func turnedAway(err error) bool {
	return status.Code(err) == codes.Unauthenticated || status.Code(err) == codes.PermissionDenied
}

// startSession trades credentials for a session, so that the browser never keeps the admin key.
func (c *console) startSession(v *visit, credentials, next string) error {
	session, err := c.admin.CreateSession(withBearer(v.ctx, strings.TrimSpace(credentials)), &pb.CreateSessionRequest{})
	if err != nil {
		return err
	}
	c.setCookie(v, session.GetToken(), int(time.Until(session.GetExpiresAt().AsTime()).Seconds()))
	if !strings.HasPrefix(next, "/console/") || strings.Contains(next, `\`) {
		next = "/"
	}
	return v.redirect(c.base + next)
}

func (c *console) signOut(v *visit) error {
	c.setCookie(v, "", -1)
	return c.home(v)
}

func (c *console) home(v *visit) error { return v.redirect(c.link("")) }

// askToSignIn answers a request that has no session, or one that has ended.
func (c *console) askToSignIn(v *visit) error {
	var page signInPage
	if v.r.Method == http.MethodGet {
		page.Next = v.r.URL.RequestURI()
	}
	if v.session != "" {
		page.Problem = "Your session has ended. Sign in again, or open a new link."
	}
	v.Caller = nil
	if v.r.URL.Path == "/" {
		return c.render(v, http.StatusOK, "sign-in", page)
	}
	return c.render(v, http.StatusUnauthorized, "sign-in", page)
}

func (c *console) setCookie(v *visit, token string, seconds int) {
	http.SetCookie(v.w, &http.Cookie{
		Name:     cookieName,
		Value:    token,
		Path:     c.link(""),
		MaxAge:   seconds,
		HttpOnly: true,
		Secure:   c.secure,
		SameSite: http.SameSiteLaxMode, // Strict would drop it on the way in from the producer's own site.
	})
}
