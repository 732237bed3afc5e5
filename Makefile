PREFIX ?= /usr/local
VERSION ?= $(or $(patsubst v%,%,$(shell git describe --tags --match 'v[0-9]*' 2>/dev/null)),0.0.0+$(shell git rev-parse --short HEAD))
TARGETS ?= $(foreach os,linux darwin windows,$(os)/amd64 $(os)/arm64)
IMAGE ?= holdfast
BUILDER ?= buildah
CA_BUNDLE ?= /etc/ssl/certs/ca-certificates.crt
BUF := go tool -modfile=tools/buf/go.mod buf
LINT := go tool -modfile=tools/lint/go.mod golangci-lint

ifeq ($(origin PATH),command line)
$(error make needs PATH to find go; write 'make demo DATA=$(PATH)')
endif

.PHONY: build test test-race test-k8s test-s3 test-s3-stores lint generate soak simulate fuzz demo demo-cluster bench dist image install clean

build:
	CGO_ENABLED=0 go build -trimpath -o bin/ ./cmd/...

test:
	go test -timeout 20m ./...

# The tests that do most at once, under the race detector, which needs a C compiler. The programs
# that they start have it too. RACE=. RACE_PACKAGES=./... runs all, in half an hour.
RACE ?= AtOnce|Concurrent|SeveralAgents|BesideCollection|StallsAnyCall|NamedAndRebuilt|WatchAsAnAuditor
RACE_PACKAGES ?= ./pkg/client ./test
test-race:
	CGO_ENABLED=1 go test -race -timeout 60m -run '$(RACE)' $(RACE_PACKAGES)

# The manifests need the libraries of Kubernetes, so their tests are a module of their own.
test-k8s:
	cd test/k8s && go test -count=1 ./...

# The tests of buckets against Ceph's gateway, on loopback. 'make test' runs them against a fake.
test-s3:
	test/with-radosgw go test -count=1 -p 1 -timeout 20m -run '^TestS3' -v ./internal/s3 ./internal/store ./test

# The same against MinIO and SeaweedFS, whose own files the tests of rot then damage. Needs minio and weed.
test-s3-stores:
	for store in minio seaweedfs; do \
		test/with-s3-store $$store go test -count=1 -p 1 -timeout 20m -run '^TestS3' -skip Traffic -v ./internal/s3 ./internal/store ./test || exit; \
	done

# 200 rounds of SIGKILL, every write and sync failed in turn, and bits flipped in every file.
# 'make test' runs a share.
soak:
	go test ./test -run 'TestKills|TestFailingDisk|TestFlips' -timeout 60m -v -rounds 200 -stride 1 -flips 40

# Seeded histories with a cheating server. 'make test' plays a few. With TMPDIR on a tmpfs no sync waits.
HISTORIES ?= 10000
RESTORES ?= 500
simulate:
	GOGC=400 go test ./test/simulation -count=1 -timeout 0 -v -histories $(HISTORIES) -restores $(RESTORES)

# Each fuzz target in turn. 'make test' runs their seeds, and 200 fixed mutations of each.
FUZZTIME ?= 10s
fuzz:
	@git grep -o '^func Fuzz[A-Za-z]*' -- '*_test.go' | while IFS=': ' read -r file _ name; do \
		go test -run '^$$' -fuzz "^$$name$$" -fuzztime $(FUZZTIME) "./$$(dirname "$$file")" || exit; \
	done

lint:
	go vet ./...
	$(LINT) run
	cd test/k8s && go vet ./... && "$$(cd ../.. && go tool -n -modfile=tools/lint/go.mod golangci-lint)" run
	$(BUF) lint
	$(BUF) format --diff --exit-code
	$(BUF) breaking --against test/testdata/released/api.binpb

generate:
	$(BUF) generate

# make demo DATA=/some/folder stores that folder instead of made-up data.
demo: build
	bin/tvm-agent demo $(if $(DATA),"$(DATA)")

demo-cluster: build $(if $(shell command -v etcd),,bin/etcd)
	go run ./test/demo -bin bin

bin/etcd: tools/etcd/go.mod
	go build -modfile=tools/etcd/go.mod -o $@ go.etcd.io/etcd/server/v3

# Needs Linux, restic, rhash, etcd and 35 GiB of free disk. It rewrites the tables of docs/performance.md.
bench: build
	CGO_ENABLED=0 go build -trimpath -tags purego -o bin/purego/ ./cmd/...
	go run ./test/bench -bin bin -page docs/performance.md $(BENCH)

# Needs GNU tar, zip and dpkg-deb.
dist:
	deployments/dist dist $(VERSION) $(TARGETS)

image: TARGETS = linux/$(shell go env GOARCH)
image: dist
	mkdir -p dist/empty
	cp $(CA_BUNDLE) dist/ca-certificates.crt
	$(BUILDER) build --platform $(TARGETS) -f deployments/Containerfile -t $(IMAGE) dist

install: build
	install -d "$(DESTDIR)$(PREFIX)/bin"
	install bin/kmc bin/css bin/tvm-agent "$(DESTDIR)$(PREFIX)/bin"

clean:
	rm -rf bin dist
