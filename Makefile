# "make dist" builds a tarball and a Debian package in dist/. It needs Go, gzip and dpkg-deb.

VERSION ?= $(shell git describe --tags --match 'v[0-9]*' 2>/dev/null | sed 's/^v//; s/-/+/; s/-/./g' | grep . \
	|| git log -1 --date=format-local:%Y%m%d --format='0~%cd.%h' 2>/dev/null || echo 0)
GOARCH ?= $(shell go env GOARCH)
DIST ?= dist
MAINTAINER ?= The iofwd authors

programs := iofwd cnclient
debian_arch := $(or $(word 2,$(subst :, ,$(filter $(GOARCH):%,386:i386 arm:armhf ppc64le:ppc64el))),$(GOARCH))
name := iofwd-$(VERSION)-linux-$(GOARCH)
stage := $(DIST)/stage
usr := $(stage)/usr
TRIM ?= -trimpath
go_flags := $(TRIM) -buildvcs=false -ldflags '-s -w -X github.com/iofwd/iofwd/internal/cli.release=$(VERSION)'

export CGO_ENABLED := 0

.PHONY: dist stage clean

dist: stage
	tar -C $(stage) --owner=0 --group=0 --transform 's,^usr,$(name),' -czf $(DIST)/$(name).tar.gz usr
	install -D -m 755 -t $(stage)/DEBIAN packaging/postinst packaging/postrm
	sed 's/@VERSION@/$(VERSION)/; s/@ARCH@/$(debian_arch)/; s/@MAINTAINER@/$(MAINTAINER)/' packaging/control >$(stage)/DEBIAN/control
	echo "Installed-Size: $$(du -sk $(usr) | cut -f1)" >>$(stage)/DEBIAN/control
	install -d $(stage)/etc/iofwd
	chmod -R u=rwX,go=rX $(stage)
	dpkg-deb --root-owner-group -Zgzip --build $(stage) $(DIST)/iofwd_$(VERSION)_$(debian_arch).deb
	rm -r $(stage) $(DIST)/tools

stage:
	rm -rf $(stage)
	GOARCH=$(GOARCH) go build $(go_flags) -o $(usr)/bin/ ./cmd/...
	GOARCH= go build $(go_flags) -tags man -o $(DIST)/tools/ ./cmd/...
	install -d $(addprefix $(usr)/share/,man/man1 bash-completion/completions zsh/vendor-completions fish/vendor_completions.d)
	set -e; for p in $(programs); do \
		$(DIST)/tools/$$p man $(usr)/share/man/man1; \
		$(DIST)/tools/$$p completion bash >$(usr)/share/bash-completion/completions/$$p; \
		$(DIST)/tools/$$p completion zsh >$(usr)/share/zsh/vendor-completions/_$$p; \
		$(DIST)/tools/$$p completion fish >$(usr)/share/fish/vendor_completions.d/$$p.fish; \
	done
	gzip -9n $(usr)/share/man/man1/*.1
	install -D -m 644 -t $(usr)/lib/systemd/system packaging/*.service
	install -D -t $(usr)/lib/systemd/system-generators packaging/iofwd-generator
	install -D -m 644 -t $(usr)/share/doc/iofwd README.md
	install -D -m 644 -t $(usr)/share/doc/iofwd/docs docs/*
	install -D -m 644 -t $(usr)/share/doc/iofwd/examples examples/*
	install -m 644 LICENSE $(usr)/share/doc/iofwd/copyright
	chmod -R u=rwX,go=rX $(stage)

clean:
	rm -rf $(DIST)

# "make compare" measures iofwd beside other file systems, and in front of them. It needs root.
# docs/performance.md describes ONLY, ROWS, SYSTEMS, OTHER and FLAGS.
RUNS ?= 5
ONLY ?= $(if $(ROWS)$(SYSTEMS)$(OTHER)$(FLAGS),mount)
.PHONY: compare
compare:
	cd e2e && E2E_ROWS='$(ROWS)' E2E_SYSTEMS='$(SYSTEMS)' E2E_OTHER='$(abspath $(OTHER))' E2E_FLAGS='$(FLAGS)' \
		go test -timeout 0 -run 'TestCompare/$(ONLY)' -compare $(RUNS)
