package e2e

import (
	"encoding/json"
	"errors"
	"go/build"
	"io/fs"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/testbed"
)

func writeNoise(t *testing.T, path string, mib int) {
	f := testbed.Must(os.Create(path))
	for i := range mib {
		testbed.Must(f.Write(testbed.Noise(uint64(i), 1<<20)))
	}
	testbed.OK(t, f.Close())
}

func TestCopyInAndOutWithinTheMemoryBound(t *testing.T) {
	testbed.Lengthy(t)
	t.Parallel()
	sources, mib := build.Default.GOROOT+"/src/go", 200
	if *full {
		sources, mib = build.Default.GOROOT+"/src", 2048
	}
	local := t.TempDir()
	t.Cleanup(func() { run(t, "chmod", "-R", "u+w", local+"/..") }) // a downloaded toolchain is read-only
	d := serve(t, t.TempDir(), "--cache", "64M")
	writeNoise(t, local+"/big", mib)
	for _, src := range []string{sources, local + "/big"} {
		name := "/copy-of-" + src[strings.LastIndex(src, "/")+1:]
		run(t, d.cn("cp", "-r", src, "iofwd:"+name)...)
		run(t, "diff", "-r", src, d.root+name)
		run(t, d.cn("cp", "-r", "iofwd:"+name, local+name)...)
		run(t, "diff", "-r", src, local+name)
	}
	d.staysUnder(160)
}

func TestCopyKeepsWhatItShouldAndDestroysNothing(t *testing.T) {
	t.Parallel()
	local, when := t.TempDir(), time.Unix(1e9, 0)
	d := serve(t, t.TempDir())
	testbed.OK(t, errors.Join(os.MkdirAll(local+"/src/empty", 0o755), os.WriteFile(local+"/src/run\xff", []byte("text"), 0o755),
		os.Symlink("/nowhere", local+"/src/link"), os.Chtimes(local+"/src/run\xff", when, when), os.Chtimes(local+"/src", when, when)))
	run(t, d.cn("cp", "-rp", local+"/src", "iofwd:/")...)
	run(t, d.cn("cp", "-r", "-p", "--cache=0", "iofwd:/src", "iofwd:/twin")...)
	run(t, d.cn("cp", "-rp", "--close=behind", "iofwd:/twin/.", local+"/back")...)
	run(t, "diff", "-r", "--no-dereference", local+"/src", local+"/back")
	for _, name := range []string{"", "/run\xff"} {
		if info := testbed.Must(os.Stat(local + "/back" + name)); !info.ModTime().Equal(when) || info.Mode().Perm() != testbed.Must(os.Stat(local+"/src"+name)).Mode().Perm() {
			t.Errorf("got %s", fs.FormatFileInfo(info))
		}
	}

	refused(t, "are the same file", d.cn("cp", "iofwd:/src/run\xff", "iofwd:/src")...)
	refused(t, "are the same file", d.cn("cp", d.root+"/src/run\xff", "iofwd:/src")...)
	writer := testbed.Must(dial(t, d.addr, client.WithCache(0)).OpenFile(t.Context(), "src/run\xff", os.O_WRONLY, 0))
	testbed.Must(writer.WriteString("t")) // now the node reports other times than the back end
	refused(t, "are the same file", d.cn("cp", d.root+"/src/run\xff", "iofwd:/src")...)
	testbed.OK(t, errors.Join(writer.Close(), os.Remove(d.root+"/twin/link")))
	refused(t, "where another source goes", d.cn("cp", "-r", "iofwd:/src/.", "iofwd:/twin/.", t.TempDir())...)
	refused(t, "into itself", d.cn("cp", "-r", "iofwd:/src", "iofwd:/src/empty/x")...)
	refused(t, "is a directory (-r", d.cn("cp", local+"/src", "iofwd:/x")...)
	refused(t, "both source and destination are local", d.cn("cp", local+"/src", local+"/x")...)
	refused(t, "no such file", d.cn("cp", "iofwd:/missing", local+"/src/run\xff")...)
	refused(t, "is a directory", d.cn("cp", local+"/src/run\xff", "iofwd:/missing/")...)
	refused(t, "leads out of the exported directory", d.cn("cp", local+"/src/run\xff", "iofwd:/../x")...)
	refused(t, "where another source goes", d.cn("cp", "iofwd:/src/run\xff", "iofwd:/twin/run\xff", local)...)
	testbed.Holds(t, d.root+"/src/run\xff", []byte("text"))
	testbed.Holds(t, local+"/src/run\xff", []byte("text"))
}

func TestCopyShowsProgressOnATerminalOnly(t *testing.T) {
	t.Parallel()
	need(t, "script")
	d, file := serve(t, t.TempDir(), "--emulate", "bgp", "--cache", "0"), t.TempDir()+"/f"
	writeNoise(t, file, 24)
	line := bin + "/" + strings.Join(d.cn("cp", "--cache=0", file, "iofwd:/f"), " ")
	if out := run(t, "script", "-qec", line, "/dev/null"); !strings.Contains(out, "/24 MiB") {
		t.Errorf("on a terminal: %q", out)
	}
	if out := run(t, "sh", "-c", line+" 2>&1"); out != "" {
		t.Errorf("in a pipe: %q", out)
	}
}

func TestFileCommands(t *testing.T) {
	d := serve(t, t.TempDir())
	t.Setenv("IOFWD_ION", d.addr)
	prints := func(want string, args ...string) {
		t.Helper()
		if got := run(t, append([]string{"cnclient"}, args...)...); !strings.Contains(got, want) {
			t.Errorf("%s prints %q, want %q", args, got, want)
		}
	}
	run(t, "cnclient", "mkdir", "-p", "iofwd:/a/b", "/c")
	testbed.OK(t, os.WriteFile(d.root+"/a/f", []byte("hello\n"), 0o600))
	prints("hello\nhello\n", "cat", "iofwd:/a/f", "a/f")
	prints("a\nc\n", "ls")
	prints("a:\nb\nf\n\nc:\n", "ls", "a", "c")
	prints("-rw-------", "ls", "-l", "a")
	prints("size      6\n", "stat", "a/f")
	prints(`"mode": "0600"`, "stat", "--json", "a/f")
	run(t, "cnclient", "mv", "a/f", "a/b", "c")
	run(t, "cnclient", "mv", "c/f", "c/g")
	testbed.Holds(t, d.root+"/c/g", []byte("hello\n"))
	refused(t, "directory not empty (-r", "cnclient", "rm", "c")
	refused(t, "refusing to remove /", "cnclient", "rm", "-r", "iofwd:/")
	refused(t, "file exists", "cnclient", "mkdir", "c")
	refused(t, "is a directory", "cnclient", "cat", "c")
	refused(t, "missing: no such file", "cnclient", "rm", "-r", "missing", "c")
	run(t, "cnclient", "rm", "-f", "missing", "a")
	if left := exported(d.root); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
	if out := run(t, "iofwd", "status"); !strings.Contains(out, "16MiB in blocks of 1MiB") || !strings.Contains(out, d.root) {
		t.Errorf("status: %s", out)
	}
}

func TestNonsenseGetsOneLine(t *testing.T) {
	t.Parallel()
	d, gone := serve(t, t.TempDir()), serve(t, t.TempDir())
	gone.kill()
	other := t.TempDir() + "/key"
	testbed.OK(t, os.WriteFile(other, []byte("not the key that the daemon has"), 0o600))
	for text, flags := range map[string]string{
		"low watermark (--low 60%) must be below": "--low 60% --high 40%",
		"at least 4 blocks":                       "--cache 2M",
		"not a size":                              "--cache lots",
		"of memory in this machine":               "--cache 500T",
		"--block must be from":                    "--block 0",
		"not a percentage":                        "--high 150%",
		"address already in use":                  "--listen " + d.addr,
		"port must be a number":                   "--listen 127.0.0.1:99999",
		"no such file or directory":               "--root " + d.root + "/missing",
		"not a directory":                         "--root " + other,
		`no emulator preset is named "x"`:         "--emulate x",
		"servers=0: not a whole number":           "--emulate bgp,servers=0",
		"a lease must last":                       "--lease 1ms",
		"holds the exported directory":            "--state " + d.root,
		"there is no directory":                   "--state " + d.root + "/missing/state",
		"cannot dial that":                        "--advertise 0.0.0.0:7600",
		"--advertise: address":                    "--advertise ion1:port",
		"unknown flag: --cahce":                   "--cahce 1G",
		`unexpected argument "x"`:                 "x",
	} {
		refused(t, text, append([]string{"iofwd", "serve", "--listen", ":0", "--root", d.root}, strings.Fields(flags)...)...)
	}
	refused(t, "use --root", "iofwd", "serve")
	refused(t, `unknown command "serv"`, "iofwd", "serv")
	refused(t, "for IOFWD_CACHE", "env", "IOFWD_CACHE=x", bin+"/iofwd", "serve")
	refused(t, "use --ion", "cnclient", "ls")
	refused(t, "connection refused", gone.cn("ls")...)
	refused(t, "the key is wrong", d.cn("ls", "--key", other)...)
	refused(t, "iofwd serve creates it", d.cn("ls", "--key", other+".missing")...)
	refused(t, "a cache needs at least", d.cn("ls", "--cache", "1K")...)
	refused(t, "--close must be", d.cn("ls", "--close", "later")...)
	refused(t, "too few arguments", d.cn("cp", "x")...)
	refused(t, "number of psets", "cnclient", "bench", "simpario", "--ranks", "2", "--psets", "3")
	refused(t, `unknown command "x"`, "cnclient", "bench", "x")
}

func TestBenchPrintsJSON(t *testing.T) {
	t.Parallel()
	var results []map[string]any
	testbed.OK(t, json.Unmarshal([]byte(run(t, "cnclient", "bench", "simpario", "--ranks=4", "--psets=2", "--record=1K", "--compute=0", "--json")), &results))
	if len(results) != 5 {
		t.Fatalf("got %v", results)
	}
	for _, r := range results {
		for _, field := range []string{"variant", "write_s", "read_s", "close_s", "backend_writes"} {
			if r[field] == nil || r["verified"] != true || r["bytes"] != 4*20*1024.0 {
				t.Errorf("%s of %v", field, r)
			}
		}
	}
}
