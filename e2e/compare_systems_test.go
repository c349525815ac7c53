package e2e

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
)

// The systems that "make compare" measures, which are the columns of its tables.

// A store is a file system that is measured by itself, and mostly with iofwd in front of it too.
type store struct {
	id, title string
	needs     []string // programs
	variable  string   // it is measured only if this is set
	peerOnly  bool     // iofwd is not put in front of it

	// start runs its servers. It returns the command lines of its client: with the defaults, and as
	// docs/backends.md asks for behind iofwd. It is nil for tmpfs.
	start func(t *testing.T) (direct, forIofwd []string)
}

var tmpfs = &store{id: "tmpfs", title: "tmpfs"}

var stores = []*store{
	tmpfs,
	{id: "sshfs", title: "sshfs", needs: []string{"sshfs", "socat", "/usr/lib/openssh/sftp-server"}, peerOnly: true,
		start: func(t *testing.T) (direct, forIofwd []string) { return sshFS(t, t.TempDir()), nil }},
	{id: "moosefs", title: "MooseFS", needs: []string{"mfsmaster", "mfschunkserver", "mfsmount"},
		start: func(t *testing.T) (direct, forIofwd []string) {
			client := mooseFS(t, t.TempDir())
			m := mountPeer(t, client)
			run(t, "mfssettrashtime", "0", m.dir) // or what is removed would fill the memory
			m.unmount()
			return client, client
		}},
	{id: "glusterfs", title: "GlusterFS", needs: []string{"glusterd", "gluster", "glusterfs"},
		start: func(t *testing.T) (direct, forIofwd []string) {
			return glusterFS(t, t.TempDir(), false), glusterVolume(t, t.TempDir(), "second", true)
		}},
	{id: "orangefs", title: "OrangeFS", variable: orangeFSVariable,
		start: func(t *testing.T) (direct, forIofwd []string) {
			client := orangeFS(t, t.TempDir())
			return append(slices.Clone(client), orangePlain), append(slices.Clone(client), orangeForIofwd)
		}},
}

// A front is one way to run iofwd: which programs, and which flags of the mount.
type front struct {
	title    string
	programs version
	flags    []string
	only     mountKind // unless 0, it runs only the jobs that are meant for such a mount
}

// A mountKind is a mount that gives up some promise, and so is compared only on jobs that do not need it.
type mountKind uint8

const (
	attrCacheMount mountKind = 1 << iota
	staticMount
)

// fronts returns today's programs with their defaults, and then the variations that are asked for or that they offer.
func fronts(t *testing.T) []*front {
	today := version{programs: bin}
	all := []*front{{title: "iofwd", programs: today}}
	if dir := os.Getenv("E2E_OTHER"); dir != "" {
		for _, program := range []string{"/iofwd", "/cnclient"} {
			testbed.OK(t, testbed.Err(os.Stat(dir+program)))
		}
		all = append(all, &front{title: "other", programs: version{programs: dir}})
	}
	withFlags := func(flags string, only mountKind) {
		all = append(all, &front{title: "`" + flags + "`", programs: today, flags: strings.Fields(flags), only: only})
	}
	if flags := os.Getenv("E2E_FLAGS"); flags != "" {
		withFlags(flags, 0)
	}
	help := run(t, "cnclient", "mount", "--help")
	if strings.Contains(help, "  --attr-cache") {
		withFlags("--attr-cache 1s", attrCacheMount)
	}
	if strings.Contains(help, "  --static") {
		withFlags("--static", staticMount)
	}
	return all
}

// A system is a store, mounted directly if front is nil.
type system struct {
	store *store
	front *front
}

// id is what SYSTEMS calls it. All fronts of a store share one.
func (s system) id() string {
	if s.front == nil {
		return s.store.id
	}
	return "iofwd-" + s.store.id
}

func (s system) String() string {
	if s.front == nil {
		return s.store.title
	}
	return strings.ReplaceAll(s.front.title, "`", "") + " on " + s.store.title
}

func allSystems(fronts []*front) (systems []system) {
	for _, s := range stores {
		systems = append(systems, system{s, nil})
		for _, f := range fronts {
			if !s.peerOnly {
				systems = append(systems, system{s, f})
			}
		}
	}
	return systems
}

// workDir is where the jobs run, four levels below the root of the file system.
const workDir = "/project/user/run/work"

// A turn is one system's part in one round.
type turn struct {
	system
	t      *testing.T
	client []string // the command line that mounts the store, or nil for tmpfs

	root    string   // of the store
	backEnd *mounted // the store's mount, if it needs one
	node    *daemon
	mount   *mounted // iofwd's
	second  *turn    // another node of the same system, if a job has needed one
}

// storeDir returns the work directory on the store itself.
func (u *turn) storeDir() string {
	switch {
	case u.client == nil && u.root == "":
		u.root = u.t.TempDir()
	case u.client != nil && u.backEnd == nil:
		u.backEnd = mountPeer(u.t, u.client)
		u.root = u.backEnd.dir
	}
	return u.root + workDir
}

// dir returns the work directory as the system shows it, and starts whatever that needs.
func (u *turn) dir() string {
	dir := u.storeDir()
	if u.front == nil {
		return dir
	}
	if u.node == nil {
		u.node = u.front.programs.serve(u.t, u.root, defaultCacheFlag)
		u.node.settle()
	}
	if u.mount == nil {
		u.mount = u.front.programs.mount(u.t, u.node.addr, u.front.flags...)
		u.mount.settle()
	}
	return u.mount.dir + workDir
}

// forget empties every cache between a job and the store's servers, by stopping the programs that hold them.
// On tmpfs the I/O node is the server, so it stays as the peers' servers do.
func (u *turn) forget() {
	if u.second != nil {
		u.second.forget()
		u.second = nil
	}
	if u.mount != nil {
		u.mount.unmount()
		u.mount = nil
	}
	if u.backEnd == nil {
		return
	}
	if u.node != nil && u.node.terminate() != 0 {
		u.t.Fatal("the I/O node could not store everything")
	}
	u.backEnd.unmount()
	u.node, u.backEnd = nil, nil
}

// unmount waits until the file system's program has ended.
func (m *mounted) unmount() {
	m.t.Helper()
	testbed.Eventually(m.t, m.dir+" is unmounted", func() bool { return syscall.Unmount(m.dir, 0) == nil })
	m.wait()
}

// settle waits until a program has taken the memory for its cache, which it does in the background.
func (p *process) settle() {
	for before := -1; p.peak() > before; time.Sleep(100 * time.Millisecond) {
		before = p.peak()
	}
}
