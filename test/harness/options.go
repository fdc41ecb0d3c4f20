package harness

// A Service names one of Ringback's services. The name is also the subcommand that runs it.
type Service string

// The five services.
const (
	Ingest     Service = "ingest"
	Dispatcher Service = "dispatcher"
	Audit      Service = "audit"
	Query      Service = "query"
	Gateway    Service = "gateway"
)

// Services returns all five services.
func Services() []Service { return []Service{Ingest, Dispatcher, Audit, Query, Gateway} }

// An Option changes how a System is set up.
type Option func(*setup)

type setup struct {
	settings  [][2]string
	env       []string
	config    string
	flags     map[Service][]string
	replicas  map[Service]int
	brokers   int
	route     RouteProxy
	redis     bool
	noRedis   bool
	unstarted bool
}

func newSetup(options []Option) setup {
	s := setup{flags: map[Service][]string{}, replicas: map[Service]int{}, brokers: 1}
	for _, service := range Services() {
		s.replicas[service] = 1
	}
	for _, option := range options {
		option(&s)
	}
	return s
}

// Set sets a flag, named without its dashes, in every service that has it. An empty value removes the harness's
// default, as in Set("allow-net", "") or Set("admin-key", "").
func Set(flag, value string) Option {
	return func(s *setup) { s.settings = append(s.settings, [2]string{flag, value}) }
}

// Env adds KEY=value variables to every service.
func Env(variables ...string) Option { return func(s *setup) { s.env = append(s.env, variables...) } }

// Flags adds arguments to one service, or to `up`.
func Flags(service Service, args ...string) Option {
	return func(s *setup) { s.flags[service] = append(s.flags[service], args...) }
}

// Config gives every service this YAML as its config file.
func Config(yaml string) Option { return func(s *setup) { s.config = yaml } }

// Replicas runs n processes of a service instead of one. Up ignores it.
func Replicas(service Service, n int) Option { return func(s *setup) { s.replicas[service] = n } }

// Brokers runs a cluster of n brokers, with n replicas of every stream. Up ignores it.
func Brokers(n int) Option { return func(s *setup) { s.brokers = n } }

// A RouteProxy returns the address through which one broker connects to another, whose own address is addr. The brokers
// are given by their indexes.
type RouteProxy func(from, to int, addr string) string

// RouteThrough makes the brokers reach each other only through proxies.
func RouteThrough(proxy RouteProxy) Option { return func(s *setup) { s.route = proxy } }

// WithRedis makes Up store the history in Redis. Separate does so by default.
func WithRedis() Option { return func(s *setup) { s.redis = true } }

// WithoutRedis makes Separate run no Redis. The services then need Set("postgres-url", …).
func WithoutRedis() Option { return func(s *setup) { s.noRedis = true } }

// Unstarted prepares the processes and starts none.
func Unstarted() Option { return func(s *setup) { s.unstarted = true } }
