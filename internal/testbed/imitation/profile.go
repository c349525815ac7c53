// Package imitation is a FUSE file system that shows a local directory with the habits of a cluster
// file system. Each mount of the directory stands for one client of that file system.
package imitation

import (
	"fmt"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// Locking is how far a kind of lock reaches.
type Locking uint8

// The ways of locking.
const (
	Global     Locking = iota // among all mounts
	NodeLocal                 // within one mount
	Invalid                   // every request gives EINVAL
	PerProcess                // global, but a process is one holder, and closing any descriptor releases its locks
	AsRange                   // a flock is a global range lock on the whole file
)

// A Profile lists how a file system differs from a local disk.
type Profile struct {
	Type, Source string // as the table of mounts shows them; the type follows "fuse."

	Ranges, Flock Locking

	WholeSeconds  bool
	NoLinks       bool // there are no hard links, and regular files have a link count of 0
	MadeUpInodes  bool // each mount numbers the files in the order in which it meets them
	RemovedIsGone bool // a file that another mount has removed cannot be used, even if it is open

	// IdentityHoldsParent changes a file's identity when it moves to another directory. The kernel's
	// handle of a FUSE file says nothing that lasts, so the birth time changes in its place.
	IdentityHoldsParent bool

	// OpenersCredentials makes a write count as that of whoever opened the file. Root's pass Quota and
	// keep set-id bits.
	OpenersCredentials bool

	// StaleSizes makes stat give the size from when this mount first met or last changed the file. Reading
	// goes by the true size.
	StaleSizes bool

	SlowStat bool // a regular file's attributes take SlowStatTime to arrive, and can be old by then

	CacheTime time.Duration // for which the kernel trusts names, missing names and attributes
	Stripe    uint32        // if set, directories show it in the attribute lustre.lov
}

const (
	// Quota is the largest file that an ordinary user can write under OpenersCredentials.
	Quota = 8 << 20
	// Unreachable is the name of a file whose storage target is down: it is listed, but stat gives EIO.
	Unreachable = "unreachable"
	// MovingIdentity after a profile's name adds IdentityHoldsParent, as subtree checks do on NFS.
	MovingIdentity = "+moving-identity"
	// SlowStat after a profile's name sets the field of that name.
	SlowStat = "+slow-stat"
	// SlowStatTime is how long attributes then take.
	SlowStatTime = 200 * time.Millisecond
)

// Profiles holds the file systems that can be imitated.
var Profiles = map[string]Profile{
	"lustre":              {Type: "lustre", Flock: AsRange, WholeSeconds: true, Stripe: 4 << 20},
	"beegfs":              {Type: "beegfs", Ranges: NodeLocal, Flock: NodeLocal, WholeSeconds: true, IdentityHoldsParent: true},
	"beegfs-global-locks": {Type: "beegfs", Ranges: PerProcess, WholeSeconds: true, IdentityHoldsParent: true},
	"gpfs":                {Type: "gpfs", Flock: NodeLocal},
	"nfs":                 {Type: "nfs4", Flock: AsRange, OpenersCredentials: true, RemovedIsGone: true, CacheTime: time.Minute},
	"orangefs-kernel":     {Type: "pvfs2", Ranges: Invalid, Flock: NodeLocal, WholeSeconds: true, RemovedIsGone: true},
	"orangefs-fuse": {
		Source: "pvfs2fuse#imitation", Ranges: NodeLocal, Flock: NodeLocal,
		WholeSeconds: true, NoLinks: true, MadeUpInodes: true, StaleSizes: true, RemovedIsGone: true,
	},
}

// Mount shows store at dir, and serves it in the background. It needs root, and the process must not use
// the mount itself.
func Mount(profile, store, dir string) (*fuse.Server, error) {
	profile, moving := strings.CutSuffix(profile, MovingIdentity)
	profile, slow := strings.CutSuffix(profile, SlowStat)
	p, ok := Profiles[profile]
	p.SlowStat = slow
	p.IdentityHoldsParent = p.IdentityHoldsParent || moving
	if !ok {
		return nil, fmt.Errorf("no profile is named %q", profile)
	}
	fs, err := newFileSystem(p, store)
	if err != nil {
		return nil, err
	}
	opts := &fuse.MountOptions{
		Name: p.Type, FsName: p.Source, AllowOther: true, DirectMountStrict: true, Options: []string{"default_permissions"},
		MaxWrite: 1 << 20, DisableReadDirPlus: true, DisableSplice: true, EnableLocks: true,
	}
	if p.Ranges == NodeLocal { // the kernel then keeps them to itself
		opts.DisabledCapabilities |= fuse.CAP_POSIX_LOCKS
	}
	if p.Flock == NodeLocal {
		opts.DisabledCapabilities |= fuse.CAP_FLOCK_LOCKS
	}
	if p.OpenersCredentials {
		opts.ExtraCapabilities |= fuse.CAP_HANDLE_KILLPRIV_V2
	}
	server, err := fuse.NewServer(fs, dir, opts)
	if err != nil {
		return nil, err
	}
	go server.Serve()
	return server, nil
}
