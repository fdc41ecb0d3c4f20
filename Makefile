VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LDFLAGS := -X github.com/ringback-dev/ringback/internal/app/version.stamp=$(VERSION)
TOOLS   := bin/tools

DIST      ?= dist
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

# With the same flags everywhere, the build, the checks and the tests share what they compile.
export GOFLAGS += -trimpath

.PHONY: build run test faults bench dist lint generate check-generated released-protos

build:
	CGO_ENABLED=0 go build -ldflags '$(LDFLAGS)' -o bin/ringback ./cmd/ringback

run: build
	bin/ringback up --demo

# The race detector needs cgo.
test: export CGO_ENABLED = 1
test:
	scripts/install-test-needs
	go test -race -vet=off -count=1 -timeout 30m -parallel 8 work

# ARGS='-seed 7' gives another schedule.
faults: build
	scripts/install-test-needs
	RINGBACK_TEST_BINARY='$(CURDIR)/bin/ringback' go test -v -count=1 -timeout 2h ./test/faults -run FaultsLoseNothing -long $(ARGS)

# BENCH=Delivery ARGS='-cases floor,single -runs 1' measures less.
bench: build
	scripts/install-test-needs
	RINGBACK_TEST_BINARY='$(CURDIR)/bin/ringback' go test -timeout 2h -run '^$$' -bench '$(or $(BENCH),.)' -benchtime 1x ./test/bench $(ARGS)

dist:
	scripts/dist '$(DIST)' '$(VERSION)' $(PLATFORMS)

lint check-generated: export CGO_ENABLED = 0

lint: $(TOOLS)/.built
	go vet work
	$(TOOLS)/golangci-lint run ./... ./test/...
	$(TOOLS)/buf lint
	$(TOOLS)/buf format --diff --exit-code
	$(TOOLS)/buf breaking --against proto/released.binpb

generate: $(TOOLS)/.built
	$(TOOLS)/buf generate

check-generated: $(TOOLS)/.built
	scripts/check-generated

released-protos: $(TOOLS)/.built
	$(TOOLS)/buf breaking --against proto/released.binpb
	$(TOOLS)/buf build --exclude-source-info --output proto/released.binpb

$(TOOLS)/.built: tools/go.mod tools/go.sum
	cd tools && GOWORK=off GOBIN='$(CURDIR)/$(TOOLS)' go install tool
	touch $@
