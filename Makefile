VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LDFLAGS := -X github.com/ringback-dev/ringback/internal/app/version.stamp=$(VERSION)
TOOLS   := bin/tools

DIST      ?= dist
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

# Using the same flags everywhere lets the build, the checks and the tests share the build cache.
export GOFLAGS += -trimpath

.PHONY: build help run test test-unit test-oldest-nats faults e2e bench dist lint generate check-generated released-protos

build: ## Build bin/ringback (the default target)
	CGO_ENABLED=0 go build -ldflags '$(LDFLAGS)' -o bin/ringback ./cmd/ringback

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  make %-16s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

run: build ## Start Ringback and deliver a first event
	bin/ringback up --demo

# The race detector needs cgo.
test: export CGO_ENABLED = 1
test: ## Run every test with the race detector, after offering to install what they need
	scripts/install-test-needs
	go test -race -vet=off -count=1 -timeout 30m -parallel 8 work

test-unit: ## Run the unit tests, which need redis-server and PostgreSQL but no browser
	@command -v redis-server >/dev/null || { echo 'The unit tests need redis-server. Install it first.' >&2; exit 1; }
	go test ./...

OLDEST_NATS := v2.14.0

test-oldest-nats: build ## Run the tests that depend on the broker against the oldest supported nats-server
	scripts/install-test-needs
	GOWORK=off GOBIN='$(CURDIR)/$(TOOLS)' go install github.com/nats-io/nats-server/v2@$(OLDEST_NATS)
	RINGBACK_TEST_BINARY='$(CURDIR)/bin/ringback' RINGBACK_TEST_NATS_SERVER='$(CURDIR)/$(TOOLS)/nats-server' \
		go test -count=1 ./test/operations ./test/resilience \
		-run 'AccountLimits|Domain|ReplicaTier|OutdatedBroker|DeliveryRules|StreamsAreLost|BrokerIsRestored|BackupUnderLoad'

faults: build ## Run the long fault suite, which needs root (ARGS='-seed 7' picks another schedule)
	scripts/install-test-needs
	RINGBACK_TEST_BINARY='$(CURDIR)/bin/ringback' go test -v -count=1 -timeout 2h ./test/faults -run FaultsLoseNothing -long $(ARGS)

e2e: ## Upgrade, restart and scale Ringback on Kubernetes under load (ARGS='-only helm' runs one scenario)
	test/e2e/run $(ARGS)

bench: build ## Run the benchmark (BENCH=Delivery ARGS='-cases floor,single -runs 1' runs a part)
	scripts/install-test-needs
	RINGBACK_TEST_BINARY='$(CURDIR)/bin/ringback' go test -timeout 2h -run '^$$' -bench '$(or $(BENCH),.)' -benchtime 1x ./test/bench $(ARGS)

dist: ## Build release archives for Linux and macOS
	scripts/dist '$(DIST)' '$(VERSION)' $(PLATFORMS)

lint check-generated: export CGO_ENABLED = 0

lint: $(TOOLS)/.built ## Lint the Go code and the protos, and check the protos' compatibility
	go vet work
	$(TOOLS)/golangci-lint run ./... ./test/...
	$(TOOLS)/buf lint
	$(TOOLS)/buf format --diff --exit-code
	$(TOOLS)/buf breaking --against proto/released.binpb

generate: $(TOOLS)/.built ## Regenerate the code and the OpenAPI document from the protos
	$(TOOLS)/buf generate

check-generated: $(TOOLS)/.built ## Check that the generated files are up to date
	scripts/check-generated

released-protos: $(TOOLS)/.built ## Record the current protos as the baseline for compatibility checks
	$(TOOLS)/buf breaking --against proto/released.binpb
	$(TOOLS)/buf build --exclude-source-info --output proto/released.binpb

$(TOOLS)/.built: tools/go.mod tools/go.sum
	cd tools && GOWORK=off GOBIN='$(CURDIR)/$(TOOLS)' go install tool
	touch $@
