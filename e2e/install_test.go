package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

// servesAndMounts checks that the programs on the path serve, mount and run a benchmark.
func servesAndMounts(t *testing.T, path string) {
	t.Helper()
	shell(t, t.TempDir(), `export PATH=`+path+`:/usr/bin:/bin:/usr/sbin; unset XDG_CONFIG_HOME; export HOME=$PWD
		mkdir -m 777 root mnt
		iofwd serve --root root --cache 16M 2>serve.log & daemon=$!
		until grep -q serving serve.log; do kill -0 $daemon; sleep 0.05; done
		cnclient mount --ion localhost mnt 2>mount.log & mount=$!
		until grep -q mounted mount.log; do kill -0 $mount; sleep 0.05; done
		iofwd --version >mnt/version
		grep -q '^iofwd version ' root/version
		cnclient bench simpario --ranks 2 --phases 2 --compute 0 --variants cached | grep -q yes
		kill $mount; wait $mount; kill $daemon; wait $daemon`)
}

const outsideModule = `package main

import (
	"context"
	"fmt"

	"github.com/iofwd/iofwd/client"
)

func main() {
	c, err := client.Dial(context.Background(), "")
	if err == nil {
		err = c.WriteFile(context.Background(), "f", []byte("from outside"), 0o600)
	}
	fmt.Print(err)
}
`

func TestInstalledProgramsWorkWithoutTheCheckout(t *testing.T) {
	testbed.Lengthy(t)
	run(t, "go", "list", "-deps", "-tags=man", "../cmd/...") // this fetches modules, which the namespace cannot
	if !withFUSE(t) {
		return
	}
	need(t, "git", "make", "dpkg-deb", "dpkg")
	work := t.TempDir()
	t.Setenv("GOPROXY", "off")
	shell(t, work, `mkdir origin; cp -a `+testbed.Must(filepath.Abs(".."))+`/. origin; cd origin; rm -rf .git
		git init -q; git add -A; git -c user.name=test -c user.email=test@example.org commit -qm test; cd ..
		git clone -q file://$PWD/origin clone; cd clone
		GOBIN=$0/installed CGO_ENABLED=0 go install ./cmd/...
		make -s dist DIST=$0/dist VERSION=1.2.3 TRIM=`)

	d := serve(t, t.TempDir())
	testbed.OK(t, os.Mkdir(work+"/outside", 0o700))
	testbed.OK(t, os.WriteFile(work+"/outside/main.go", []byte(outsideModule), 0o600))
	shell(t, work+"/outside", `go mod init example.org/outside; go mod edit -require github.com/iofwd/iofwd@v0.0.0 -replace github.com/iofwd/iofwd=../clone
		cp ../clone/go.sum .; CGO_ENABLED=0 go build -mod=mod -o program; rm -rf ../clone ../origin`)
	if said := run(t, "env", "IOFWD_ION="+d.addr, work+"/outside/program"); said != "<nil>" {
		t.Error(said)
	}
	testbed.Holds(t, d.root+"/f", []byte("from outside"))
	servesAndMounts(t, work+"/installed")

	shell(t, work, `mkdir -p system/var/lib/dpkg; touch system/var/lib/dpkg/status
		dpkg --root=$PWD/system --force-script-chrootless --path-include='*' --log=/dev/null -i dist/iofwd_1.2.3_*.deb
		tar -xzf dist/iofwd-1.2.3-*.tar.gz; diff -r iofwd-1.2.3-* system/usr
		cd system/usr; zgrep -q no-root-squash share/man/man1/iofwd-serve.1.gz
		ls share/man/man1/cnclient-run.1.gz share/bash-completion/completions/cnclient lib/systemd/system/iofwd{,-mount@}.service`)
	if servesAndMounts(t, work+"/system/usr/bin"); !strings.Contains(run(t, work+"/system/usr/bin/cnclient", "--version"), "1.2.3") {
		t.Error("the program does not know its version")
	}
}
