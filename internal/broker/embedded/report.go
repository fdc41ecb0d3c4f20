package embedded

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
)

// ReportSubject is the core NATS subject on which a server with a listener publishes its Report, as JSON.
const ReportSubject = "ringback.disk"

// ReportRequestSubject is the subject on which a client can ask for the latest Report, instead of waiting for the next.
const ReportRequestSubject = "ringback.disk.request"

// Report describes a server's disk. The NATS protocol has no way for a client to ask for this.
type Report struct {
	// Server is the server's name in its cluster, or empty if it has none.
	Server string `json:"server"`
	// Capacity is how many bytes JetStream should hold at most.
	Capacity int64 `json:"capacity"`
	// Room is how many more bytes can be written before writes fail.
	Room int64 `json:"room"`
	// Full means that the disk is full, apart from what is left of the reserve.
	Full bool `json:"full"`
	// Failure is the write error after which the server needs a restart, or empty.
	Failure string `json:"failure"`
}

// Problem describes what is wrong with the disk. It returns "" if nothing is.
func (r Report) Problem() string {
	name := "the broker"
	if r.Server != "" {
		name = "broker " + r.Server
	}
	switch {
	case r.Full, IsOutOfSpace(r.Failure):
		return "the disk of " + name + " is full"
	case r.Failure != "":
		return name + " cannot write to its disk: " + r.Failure
	default:
		return ""
	}
}

func (r Report) encode() []byte {
	data, _ := json.Marshal(r) // A Report can always be encoded.
	return data
}

// reporter publishes reports through one in-process connection for each account.
type reporter []*nats.Conn

// addReporterUsers adds a user to each account that has users, and returns the credentials to connect with. These users
// can only connect from inside this process, and can only publish reports and answer requests for them.
func addReporterUsers(options *server.Options) []nats.Option {
	var accounts []*server.Account
	for _, user := range options.Users {
		accounts = append(accounts, user.Account)
	}
	for _, user := range options.Nkeys {
		accounts = append(accounts, user.Account)
	}
	var logins []nats.Option
	for i, account := range accounts {
		system := account != nil && account.Name == cmp.Or(options.SystemAccount, server.DEFAULT_SYSTEM_ACCOUNT)
		if system || slices.Index(accounts, account) < i {
			continue
		}
		user := &server.User{
			Username: "ringback-disk-" + rand.Text(), Password: rand.Text(), Account: account,
			AllowedConnectionTypes: map[string]struct{}{"IN_PROCESS": {}},
			Permissions: &server.Permissions{
				Publish:   &server.SubjectPermission{Allow: []string{ReportSubject}},
				Subscribe: &server.SubjectPermission{Allow: []string{ReportRequestSubject}},
				Response:  &server.ResponsePermission{MaxMsgs: 1, Expires: time.Minute},
			},
		}
		options.Users = append(options.Users, user)
		logins = append(logins, nats.UserInfo(user.Username, user.Password))
	}
	switch {
	case logins != nil:
		return logins
	case options.Authorization != "":
		return []nats.Option{nats.Token(options.Authorization)}
	default:
		return []nats.Option{nats.UserInfo(options.Username, options.Password)}
	}
}

// connectReporter connects with each login. The connections answer requests with the result of measure.
func connectReporter(s *server.Server, logins []nats.Option, measure func() Report, logger *slog.Logger) reporter {
	var r reporter
	for _, login := range logins {
		conn, err := nats.Connect("", login, nats.InProcessServer(s), nats.Name("ringback disk reports"),
			nats.MaxReconnects(-1), nats.ReconnectBufSize(-1))
		if err != nil {
			logger.Warn("the services will not know how full this disk is", "error", err)
			continue
		}
		r = append(r, conn)
		_, err = conn.Subscribe(ReportRequestSubject, func(request *nats.Msg) {
			_ = request.Respond(measure().encode()) // Without a response, the client waits for the next report.
		})
		if err := errors.Join(err, conn.Flush()); err != nil {
			logger.Warn("the services cannot ask how full this disk is", "error", err)
		}
	}
	return r
}

func (r reporter) send(report Report) {
	data := report.encode()
	for _, conn := range r {
		_ = conn.Publish(ReportSubject, data) // The next report makes up for a lost one.
	}
}

func (r reporter) close() {
	for _, conn := range r {
		conn.Close()
	}
}
