package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

func wantError(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got error %v, want %v", what, err, want)
	}
}

// overwriteWhileCutOff leaves dirty bytes on the first node, takes that away with
// cut, overwrites them through the second, and brings the first back with heal.
func overwriteWhileCutOff(t *testing.T, first, second *daemon, cut, heal func()) {
	older, newer := testbed.Noise(1, 3<<20), testbed.Noise(2, 3<<20)
	f := testbed.Must(dial(t, first.addr+","+second.addr).Create(t.Context(), "f"))
	testbed.Must(f.WriteAt(older, 0))
	testbed.Eventually(t, "the first node has the bytes", func() bool { return first.status().Server.BytesWritten == 3<<20 })
	testbed.Holds(t, first.root+"/f", nil)
	cut()
	testbed.Must(f.WriteAt(older[:1<<20], 0)) // these wait in the first node's socket
	time.Sleep(50 * time.Millisecond)
	testbed.Must(f.WriteAt(newer, 0))
	testbed.OK(t, f.Close())
	heal()
	run(t, "iofwd", "drain", "--ion", first.addr)
	t.Logf("the first node dropped %d bytes", first.status().Cache.Fenced)
	if status := first.terminate(); status != 0 || second.status().Server.BytesWritten < 3<<20 {
		t.Errorf("the first node ends with %d, or the second was not used", status)
	}
	testbed.Holds(t, first.root+"/f", newer)
}

var hoarding = []string{"--policy=plain", "--lease=4s"}

func TestAFrozenNodeDoesNotWriteItsOldBytes(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	first := serve(t, root, hoarding...)
	overwriteWhileCutOff(t, first, serve(t, root, hoarding...), func() { first.signal(syscall.SIGSTOP) }, func() { first.signal(syscall.SIGCONT) })
}

func TestAPartitionedNodeDoesNotWriteItsOldBytes(t *testing.T) {
	if !isolated(t) {
		return
	}
	testbed.OK(t, syscall.Mount("tmpfs", "/run", "tmpfs", 0, ""))
	for _, line := range []string{
		"netns add far", "link add near type veth peer name far netns far", "addr add 192.0.2.1/24 dev near", "link set near up",
		"-n far addr add 192.0.2.2/24 dev far", "-n far link set far up",
	} {
		run(t, strings.Fields("ip "+line)...)
	}
	root := t.TempDir()
	first := serveUnder(t, []string{"nsenter", "--net=/run/netns/far"}, root, append(hoarding, "--listen=192.0.2.2:7600")...)
	link := func(state string) func() { return func() { run(t, "ip", "-n", "far", "link", "set", "far", state) } }
	overwriteWhileCutOff(t, first, serve(t, root, hoarding...), link("down"), func() {
		link("up")()
		run(t, "ip", "neigh", "flush", "all")
	})
}

// everyWriterHears has writers with and without a cache write parts of one file.
func everyWriterHears(t *testing.T, d *daemon, name string, want error) {
	t.Helper()
	var files []*client.File
	for _, cache := range []int64{0, 0, 1 << 20, client.DefaultCache} {
		files = append(files, testbed.Must(dial(t, d.addr, client.WithCache(cache)).OpenFile(t.Context(), name, os.O_WRONLY|os.O_CREATE, 0o644)))
	}
	errs := make([]error, len(files))
	for i, f := range files {
		_, errs[i] = f.WriteAt(make([]byte, 1<<20+5000), int64(i)<<21)
	}
	for i, f := range files {
		wantError(t, fmt.Sprint("writer ", i), errors.Join(errs[i], f.Close()), want)
	}
}

func TestAFullBackEnd(t *testing.T) {
	if !isolated(t) {
		return
	}
	big := t.TempDir() + "/big"
	writeNoise(t, big, 200)
	for _, cache := range []string{"16M", "0"} {
		root := t.TempDir()
		testbed.OK(t, syscall.Mount("tmpfs", root, "tmpfs", 0, "size=12m"))
		t.Cleanup(func() { testbed.OK(t, syscall.Unmount(root, syscall.MNT_DETACH)) })
		d := serve(t, root, "--cache", cache)
		c, ctx := dial(t, d.addr), t.Context()
		testbed.OK(t, c.WriteFile(ctx, "other", []byte("old"), 0o644))
		for _, mode := range []string{"sync", "behind"} {
			out, err := command(t, d.cn("cp", "--close", mode, big, "iofwd:/big")...).CombinedOutput()
			if err == nil || !strings.Contains(string(out), "no space left on device") {
				t.Errorf("cp --close=%s: %v, %s", mode, err, out)
			}
		}
		everyWriterHears(t, d, "shared", syscall.ENOSPC)
		other := testbed.Must(c.OpenFile(ctx, "other", os.O_WRONLY, 0))
		testbed.OK(t, errors.Join(testbed.Err(other.WriteString("new")), other.Close()))
		testbed.Holds(t, root+"/other", []byte("new"))

		testbed.OK(t, c.Remove(ctx, "big"))
		testbed.Eventually(t, "there is room", func() bool {
			var st syscall.Statfs_t
			return syscall.Statfs(root, &st) == nil && st.Bfree > st.Blocks*9/10
		})
		everyWriterHears(t, d, "shared", nil)
		testbed.OK(t, c.Close())
	}
}

// failing runs a daemon whose system calls of one kind fail on the file "bad".
func failing(t *testing.T, call string, flags ...string) *daemon {
	need(t, "strace")
	testbed.Need(t, "tracing", command(t, "strace", "-o/dev/null", "true").Run())
	root := t.TempDir()
	testbed.OK(t, os.WriteFile(root+"/bad", nil, 0o644))
	return serveUnder(t, []string{"strace", "-DDD", "-f", "-o/dev/null", "-P", root + "/bad", "-e", "trace=" + call, "-e", "inject=" + call + ":error=EIO"}, root, flags...)
}

func TestInjectedEIO(t *testing.T) {
	t.Parallel()
	for _, call := range []string{"pwritev", "fsync"} {
		for _, cache := range []string{"16M", "0"} {
			t.Run(call+", cache "+cache, func(t *testing.T) {
				d := failing(t, call, "--cache", cache)
				everyWriterHears(t, d, "bad", syscall.EIO)
				everyWriterHears(t, d, "good", nil)
			})
		}
	}
}

func TestATruncateIsSynced(t *testing.T) {
	t.Parallel()
	f := testbed.Must(dial(t, failing(t, "fsync").addr).OpenFile(t.Context(), "bad", os.O_WRONLY, 0))
	wantError(t, "to the same size", f.Truncate(0), nil)
	wantError(t, "to another", f.Truncate(1), syscall.EIO)
}

func TestDrainAndSIGTERMStoreEverythingOrSayTheyDidNot(t *testing.T) {
	t.Parallel()
	d := failing(t, "pwritev", "--policy=plain", "--lease=1h")
	c := dial(t, d.addr, client.WithCache(0), client.WithTimeout(time.Second))
	leave := func(name, text string) {
		testbed.Must(testbed.Must(c.OpenFile(t.Context(), name, os.O_WRONLY|os.O_CREATE, 0o644)).WriteString(text))
	}
	leave("one", "drained")
	testbed.Holds(t, d.root+"/one", nil)
	if out := run(t, "iofwd", "drain", "--json", "--ion", d.addr); out != `{"drained":true}`+"\n" {
		t.Errorf("drain prints %q", out)
	}
	testbed.Holds(t, d.root+"/one", []byte("drained"))
	leave("bad", "x")
	refused(t, "input/output error", "iofwd", "drain", "--ion", d.addr)

	leave("bad", "x")
	leave("two", "stored all the same")
	if status := d.terminate(); status != 1 || !strings.Contains(d.log.String(), "not everything could be stored") {
		t.Errorf("with a failure it ends with %d", status)
	}
	testbed.Holds(t, d.root+"/two", []byte("stored all the same"))

	d.start()
	testbed.Eventually(t, "the client is back", func() bool { return testbed.Err(c.Stat(t.Context(), "/")) == nil })
	leave("three", "terminated")
	if status := d.terminate(); status != 0 {
		t.Errorf("without a failure it ends with %d", status)
	}
	testbed.Holds(t, d.root+"/three", []byte("terminated"))
}

func TestWithoutACacheLostWritesAreAnError(t *testing.T) {
	t.Parallel()
	d := serve(t, t.TempDir(), "--policy=plain", "--lease=1h")
	c := dial(t, d.addr, client.WithCache(0))
	open := func(name string) *client.File {
		f := testbed.Must(c.Create(t.Context(), name))
		testbed.Must(f.WriteString("first"))
		return f
	}
	closes, writes, synced := open("closes"), open("writes"), open("synced")
	testbed.OK(t, synced.Sync())
	d.restart()
	wantError(t, "close", closes.Close(), zoidfs.ErrLost)
	wantError(t, "write", testbed.Err(writes.WriteString("more")), syscall.EIO)
	wantError(t, "close after the write", writes.Close(), zoidfs.ErrLost)
	testbed.OK(t, errors.Join(testbed.Err(synced.WriteString(", second")), synced.Close()))
	testbed.Holds(t, d.root+"/synced", []byte("first, second"))
}

func TestHandlesSurviveARestart(t *testing.T) {
	t.Parallel()
	for _, cache := range []int64{0, client.DefaultCache} {
		d, ctx := serve(t, t.TempDir()), t.Context()
		c, other := dial(t, d.addr, client.WithCache(cache)), dial(t, d.addr)
		testbed.OK(t, errors.Join(c.MkdirAll(ctx, "a/b", 0o755), c.MkdirAll(ctx, "far/away", 0o755)))
		files := map[string]*client.File{}
		for _, name := range []string{"stays", "mine", "theirs", "behind", "replaced", "recreated"} {
			files[name] = testbed.Must(c.Create(ctx, "a/b/"+name))
		}
		testbed.OK(t, errors.Join(c.Rename(ctx, "a/b/mine", "mine"), other.Rename(ctx, "a/b/theirs", "far/away/theirs"),
			other.WriteFile(ctx, "new", []byte("successor"), 0o644), other.Rename(ctx, "new", "a/b/replaced")))
		d.kill()
		testbed.OK(t, errors.Join(os.Rename(d.root+"/a/b/behind", d.root+"/a/b/moved"), os.WriteFile(d.root+"/a/b/behind", []byte("successor"), 0o644),
			os.Remove(d.root+"/a/b/recreated"), os.WriteFile(d.root+"/a/b/recreated", []byte("successor"), 0o644), os.Rename(d.root+"/a", d.root+"/z")))
		d.start()
		for name, now := range map[string]string{"stays": "z/b/stays", "mine": "mine", "theirs": "far/away/theirs", "behind": "z/b/moved", "replaced": "", "recreated": ""} {
			err := errors.Join(testbed.Err(files[name].WriteString(name)), files[name].Close())
			if now == "" {
				wantError(t, name, err, syscall.ESTALE)
				continue
			}
			testbed.OK(t, err)
			testbed.Holds(t, d.root+"/"+now, []byte(name))
		}
		for _, name := range []string{"behind", "replaced", "recreated"} {
			testbed.Holds(t, d.root+"/z/b/"+name, []byte("successor"))
		}
	}
}

func TestBadPeersLeaveTheDaemonServing(t *testing.T) {
	t.Parallel()
	const descriptors = 256
	d := serveUnder(t, []string{"sh", "-c", fmt.Sprint("ulimit -n ", descriptors, `; exec "$@"`), "sh"}, t.TempDir(), "--cache=64M")
	c, data := dial(t, d.addr), testbed.Noise(1, 20<<20)
	stillServes := func(newcomersToo bool) {
		t.Helper()
		testbed.OK(t, c.WriteFile(t.Context(), "check", data, 0o644))
		testbed.Holds(t, d.root+"/check", data)
		if newcomersToo {
			testbed.Same(t, "cat", []byte(run(t, d.cn("cat", "check")...)), data)
		}
	}
	connect := func(says []byte) {
		conn := testbed.Must(net.Dial("tcp", d.addr))
		t.Cleanup(func() { conn.Close() })
		_, _ = conn.Write(says) // it may be cut off halfway
	}

	wantError(t, "a wrong key", testbed.Err(client.Dial(t.Context(), d.addr, client.WithKey([]byte("not the daemon's key")))), syscall.EACCES)
	huge := append(append([]byte{1, 0, 0, 0}, binary.BigEndian.AppendUint32(nil, 1<<32-1)...), "\xff\xff\xff\xff\x00\x00\x00\x00iofwd\r\n\x00\x00\x00\x00\x00\x00\x00\x00\x00"...)
	for i := range 20 {
		connect(testbed.Noise(uint64(i), 1<<20))
		connect(append(huge, data[:1<<20]...))
	}
	d.await("header of 4294967295 bytes is larger than the limit")
	stillServes(true)

	// Readers that are frozen with requests in flight never read the replies.
	testbed.OK(t, errors.Join(os.WriteFile(d.root+"/endless", nil, 0o644), os.Truncate(d.root+"/endless", 1<<36)))
	for range 4 {
		before, reader := d.status().Server.BytesRead, start(t, command(t, d.cn("cat", "endless")...))
		testbed.Eventually(t, "it is reading", func() bool { return d.status().Server.BytesRead > before+64<<20 })
		reader.signal(syscall.SIGSTOP)
	}
	stillServes(true)

	for range 4 * descriptors {
		connect(nil)
	}
	stillServes(true)
	var err error
	for range descriptors {
		var extra *client.Client
		if extra, err = client.Dial(t.Context(), d.addr, client.WithCache(0)); err != nil {
			break
		}
		defer extra.Close()
	}
	if err == nil || !strings.Contains(err.Error(), "connections is reached") {
		t.Errorf("one client too many gets %v", err)
	}
	stillServes(false)
	d.staysUnder(160)
}
