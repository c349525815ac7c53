package e2e

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

// The everyday jobs of "make compare", on the many small files of Python's standard library.

var everydayJobs = []*job{
	everyday("tree-untar", "untar Python's library, s", "", targets{cachedPeers: 1, cachedMoose: 1 / 1.5}, attrCacheMount, untar),
	everyday("tree-import", "import ten modules, s", "tree-untar", likeThePeers, attrCacheMount, importModules),
	everyday("tree-reimport", "import them a second time, s", "tree-untar", targets{static: 1 / 1.3}, attrCacheMount|staticMount, importTwice),
	everyday("tree-list", "`ls -lR`, s", "tree-untar", likeThePeers, attrCacheMount, listTree),
	everyday("tree-read", "read all, s", "tree-untar", likeThePeers, attrCacheMount, readTree),
	everyday("tree-remove", "remove all, s", "tree-untar", likeThePeers, attrCacheMount, removeTree),
}

var likeThePeers = targets{cachedPeers: 1, cachedMoose: 1 / 1.25}

func everyday(id, title, after string, wanted targets, mounts mountKind, timed func(site) float64) *job {
	return &job{
		rows: []*measure{{id: id, title: title, seconds: true, targets: wanted}}, needs: []string{"tar", python()}, after: after, mounts: mounts,
		run: func(s site) []float64 { return []float64{timed(s)} },
	}
}

func python() string { return cmp.Or(os.Getenv("E2E_PYTHON"), "python3") }

// A pythonLibrary is an archive of the standard library, as lib/pythonX.Y, and what the jobs must find in it.
type pythonLibrary struct {
	interpreter, archive string
	listed, bytes        string // the output of listScript and of readScript
}

const (
	listScript = `ls -lR lib | wc -l`
	readScript = `find lib -type f -exec cat {} + | wc -c`
)

// packPython leaves out installed packages, Python's own tests and its files for linking. It stores no links,
// which some file systems lack.
func packPython(t *testing.T) *pythonLibrary {
	paths := strings.Split(run(t, python(), "-c", `import os, sys; print(sys.executable); print(os.path.dirname(os.__file__))`), "\n")
	dir, name := t.TempDir(), filepath.Base(paths[1])
	shell(t, dir, fmt.Sprintf(`mkdir lib; tar -C %q -c --hard-dereference --exclude={site-packages,dist-packages,test,'config-*'} %q | tar -C lib -x
		find lib -type l -delete; tar --sort=name -cf library.tar lib`, filepath.Dir(paths[1]), name))
	t.Logf("the library of %s has %s entries", name, strings.TrimSpace(shell(t, dir, `find lib | wc -l`)))
	return &pythonLibrary{interpreter: paths[0], archive: dir + "/library.tar", listed: shell(t, dir, listScript), bytes: shell(t, dir, readScript)}
}

func untar(s site) float64 {
	return seconds(func() { run(s.t, "tar", "-C", s.dir, "--no-same-owner", "-xf", s.library.archive) })
}

// importModules starts the local interpreter with the unpacked library as its own.
func importModules(s site) float64 {
	const script = `import argparse, asyncio, decimal, email.message, http.client, json, logging, multiprocessing, unittest, xml.dom.minidom
print(json.__file__)`
	var from string
	took := seconds(func() {
		from = run(s.t, "env", "-i", "PYTHONHOME="+s.dir, s.library.interpreter, "-B", "-S", "-c", script)
	})
	if !strings.HasPrefix(from, s.dir+"/") {
		s.t.Fatalf("Python has imported %s", from)
	}
	return took
}

func importTwice(s site) float64 {
	importModules(s)
	return importModules(s)
}

func listTree(s site) float64 { return timeScript(s, listScript, s.library.listed) }

func readTree(s site) float64 { return timeScript(s, readScript, s.library.bytes) }

func removeTree(s site) float64 {
	took := timeScript(s, `rm -r lib`, "")
	if testbed.Err(os.Stat(s.dir+"/lib")) == nil {
		s.t.Fatal("the library is still there")
	}
	return took
}

func timeScript(s site, script, want string) float64 {
	var got string
	took := seconds(func() { got = shell(s.t, s.dir, script) })
	if got != want {
		s.t.Fatalf("%s prints %q, want %q", script, got, want)
	}
	return took
}
