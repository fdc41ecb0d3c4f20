VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
LDFLAGS := -X github.com/ringback-dev/ringback/internal/version.stamp=$(VERSION)
TOOLS   := bin/tools

.PHONY: build run test faults bench lint generate check-generated

build:
	CGO_ENABLED=0 go build -trimpath -ldflags '$(LDFLAGS)' -o bin/ringback ./cmd/ringback

run: build
	bin/ringback up --demo

test:
	scripts/install-test-needs
	go test -race -count=1 -timeout 30m work

# ARGS='-seed 7' gives another schedule.
faults: build
	scripts/install-test-needs
	RINGBACK_TEST_BINARY='$(CURDIR)/bin/ringback' go test -v -count=1 -timeout 2h ./test/faults -run FaultsLoseNothing -long $(ARGS)

# ARGS='-cases floor,single -runs 1' measures less.
bench: build
	scripts/install-test-needs
	RINGBACK_TEST_BINARY='$(CURDIR)/bin/ringback' go test -timeout 2h -run '^$$' -bench '$(or $(BENCH),.)' -benchtime 1x ./test/bench $(ARGS)

lint: $(TOOLS)/.built
	go vet work
	$(TOOLS)/golangci-lint run ./... ./test/...
	$(TOOLS)/buf lint
	$(TOOLS)/buf format --diff --exit-code

generate: $(TOOLS)/.built
	$(TOOLS)/buf generate

check-generated: $(TOOLS)/.built
	scripts/check-generated

$(TOOLS)/.built: tools/go.mod tools/go.sum
	cd tools && GOWORK=off GOBIN='$(CURDIR)/$(TOOLS)' go install tool
	touch $@
