TOOLS   := auditcat auditfilter auditsql auditw dumpw dumpr applylog ctlfile
RELEASE := 0.1.0
VERSION ?= $(RELEASE)$(shell git describe --always --exclude '*' --dirty=.dirty 2>/dev/null | sed 's/^/+g/')
BUILD   := CGO_ENABLED=0 go build -trimpath -buildvcs=false -ldflags '-s -w -X afterlook/internal/cli/tool.version=$(VERSION)'

PREFIX    ?= /usr/local
PLATFORMS ?= linux-amd64 linux-arm64 darwin-amd64 darwin-arm64
FUZZTIME  ?= 30s

LINT_VERSION := v2.15.0
LINTER       ?= .ci/tools/$(LINT_VERSION)/golangci-lint

.PHONY: build demo test apps soak race fuzz lint bench install uninstall dist clean

build:
	$(BUILD) -o bin/ $(addprefix ./,$(TOOLS)) ./examples/shop

demo: build
	@PATH="$$PWD/bin:$$PATH" sh examples/demo.sh

# Never from the cache, which does not know that tests/ builds and runs the tools.
test:
	go test -trimpath -count=1 -parallel 4 $(TESTFLAGS) ./...

# Real Django and Active Record under a follower, and the archive tests against MinIO.
apps:
	go test -trimpath -count=1 -v -run '^TestApps' $(TESTFLAGS) ./tests -apps

# The fault and kill campaigns, at their full length.
soak:
	go test -trimpath -count=1 -timeout 0 -parallel 4 $(TESTFLAGS) ./tests -soak

# Through GOFLAGS, so that the tools which tests/ builds are watched too. Each would otherwise sleep for a second as it exits.
race:
	GORACE=atexit_sleep_ms=0 GOFLAGS="$$GOFLAGS -race" go test -trimpath -count=1 -timeout 60m -parallel 4 $(TESTFLAGS) ./...

fuzz:
	@for package in $$(go list ./...); do \
		for target in $$(go test -trimpath -list '^Fuzz' $$package | grep '^Fuzz'); do \
			echo "$$package $$target"; \
			go test -trimpath -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $$package || exit; \
		done; \
	done

lint: $(LINTER)
	go build -trimpath ./...
	go vet -trimpath ./...
	go run -trimpath ./tests/lint
	$(LINTER) run ./...

.ci/tools/$(LINT_VERSION)/golangci-lint:
	GOBIN="$$PWD/$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

# docs/benchmarks.md lists the flags: make bench BENCH='-size 10GB dump restore'
bench: build
	$(BUILD) -o bin/ ./tests/bench
	@PATH="$$PWD/bin:$$PATH" bin/bench $(BENCH)

# Not every shell expands the ~ in PREFIX=~/.local.
TARGET = $(DESTDIR)$(patsubst ~/%,$(HOME)/%,$(PREFIX))

install: build
	sh packaging/install.sh bin "$(TARGET)" $(TOOLS)

uninstall:
	for tool in $(TOOLS); do \
		rm -f "$(TARGET)/bin/$$tool" "$(TARGET)/share/man/man1/$$tool.1" \
			"$(TARGET)/share/bash-completion/completions/$$tool" "$(TARGET)/share/zsh/site-functions/_$$tool"; \
	done
	rm -rf "$(TARGET)/share/doc/afterlook"

dist: build
	rm -rf dist
	for platform in $(PLATFORMS); do \
		GOOS=$${platform%-*} GOARCH=$${platform#*-} $(BUILD) -o dist/work/$$platform/ $(addprefix ./,$(TOOLS)) && \
		sh packaging/pack.sh $(VERSION) $$platform $(TOOLS) || exit; \
	done
	rm -r dist/work
	cd dist && $$(command -v sha256sum || echo shasum -a 256) afterlook* > SHA256SUMS

clean:
	rm -rf bin dist
