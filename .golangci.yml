version: "2"

run:
  timeout: 20m
  allow-parallel-runners: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - forbidigo
    - gochecknoglobals
    - gochecknoinits
    - gocritic
    - lll
    - misspell
    - modernize
    - nolintlint
    - revive
    - rowserrcheck
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    forbidigo:
      forbid:
        - pattern: ^time\.Sleep$
          msg: wait for a condition
        - pattern: ^t\.Skip(f|Now)?$
          msg: no test skips
    lll:
      line-length: 120
      tab-width: 1
    nolintlint:
      require-explanation: true
      require-specific: true
    depguard:
      rules:
        services-stand-alone:
          files: ["**/services/**", "!**/services/gateway/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/ringback-dev/ringback/services/dispatcher/limiter
          deny:
            - pkg: github.com/ringback-dev/ringback/services
              desc: services never import each other
        limiter-belongs-to-the-dispatcher:
          files: ["**/services/**", "!**/services/dispatcher/**"]
          deny:
            - pkg: github.com/ringback-dev/ringback/services/dispatcher/limiter
              desc: services never import each other
        gateway-is-a-client:
          files: ["**/services/gateway/**"]
          list-mode: lax
          allow:
            - github.com/ringback-dev/ringback/services/gateway
          deny:
            - pkg: github.com/ringback-dev/ringback/services
              desc: services never import each other
            - pkg: github.com/ringback-dev/ringback/internal/broker
              desc: the gateway is only a gRPC client
            - pkg: github.com/ringback-dev/ringback/internal/registry
              desc: the gateway is only a gRPC client
            - pkg: github.com/ringback-dev/ringback/internal/history
              desc: the gateway is only a gRPC client
        only-the-wiring-knows-services:
          files: ["**/internal/**", "!**/internal/app/*.go", "!**/services/**", "!**/test/**"]
          deny:
            - pkg: github.com/ringback-dev/ringback/services
              desc: only internal/app starts services
        only-the-broker-knows-nats:
          files: ["!**/internal/broker/**", "!**/test/**"]
          deny:
            - pkg: github.com/nats-io
              desc: only internal/broker names streams and subjects
        rules-are-pure:
          files: ["**/internal/delivery/**"]
          list-mode: lax
          allow:
            - net/url
            - github.com/ringback-dev/ringback/internal/delivery
            - github.com/ringback-dev/ringback/internal/api/apierr
            - github.com/ringback-dev/ringback/internal/seal/secret
            - github.com/ringback-dev/ringback/internal/storedpb
          deny:
            - pkg: net
              desc: the rules do no I/O
            - pkg: os
              desc: the rules do no I/O
            - pkg: log
              desc: the rules do no I/O
            - pkg: google.golang.org/grpc
              desc: the rules do no I/O
            - pkg: github.com/ringback-dev/ringback/internal
              desc: the rules do no I/O
        client-is-small:
          files: ["**/client/*.go", "!$test"]
          list-mode: lax
          allow:
            - github.com/ringback-dev/ringback/internal/api/paging
          deny:
            - pkg: github.com/ringback-dev/ringback/internal
              desc: programs that import the client must not link the server
        tests-are-black-box:
          files: ["**/test/**", "!**/test/bench/**"]
          list-mode: lax
          allow:
            - github.com/ringback-dev/ringback/internal/history/postgres/postgrestest # It only starts a server.
          deny:
            - pkg: github.com/ringback-dev/ringback/internal
              desc: black-box tests use the binary and the public API
            - pkg: github.com/ringback-dev/ringback/services
              desc: black-box tests use the binary and the public API
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/ringback-dev/ringback

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
