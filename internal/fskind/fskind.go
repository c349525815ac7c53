// Package fskind recognises the file system that holds a directory, and knows how each kind differs from a
// local disk. It changes nothing there. What one node cannot observe, such as how far a lock reaches,
// comes from the file system's type and mount options.
package fskind

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Identity is what tells a file from every other, on all nodes and after a rename.
type Identity uint8

// The sources of identity.
const (
	KernelHandle Identity = iota // the inode number and the kernel's handle, or else the birth time
	BirthTime                    // the inode number, and the birth time if there is one
	InodeNumber                  // the inode number alone
	None                         // nothing: each mount makes up its own inode numbers
)

// A Kind describes a mounted file system.
type Kind struct {
	Mount
	Name   string // for people
	Stripe int64

	Local    bool // only this kernel writes it
	FUSE     bool
	Identity Identity

	// RangesAreGlobal and FlockIsGlobal say that such locks are known to exclude other nodes.
	RangesAreGlobal, FlockIsGlobal bool
	// FlockAsRange says that a flock is better taken as a range lock on a byte of its own. The file
	// system's flock either blocks every range lock or does not reach other nodes.
	FlockAsRange bool
	// ProcessLocks says that closing any descriptor of a file releases the process's range locks on it.
	ProcessLocks bool
	// CachesNames says that its client may answer a lookup from memory, even for a missing name.
	CachesNames bool
	// CreatesMayRace says that an exclusive create is not known to exclude one on another node.
	CreatesMayRace bool
	// ListsAttributes says that its client fetches the entries' attributes with a listing, and gives them to the
	// lookups of the thread that has listed. Any other thread's lookups go to the file server.
	ListsAttributes bool
	// ByPath says that a descriptor may stand for a path rather than a file, in all but reading and writing.
	ByPath bool
	// CachesSizes says that stat may give an old size whatever its flags, while reading shows the true one.
	CachesSizes bool
	// SetsBothTimes says that it ignores a change of only one of atime and mtime.
	SetsBothTimes bool

	// Cautions holds what the administrator must see to.
	Cautions []Caution
}

// A Caution is a shortcoming that iofwd cannot make up for.
type Caution struct {
	Topic   Topic
	Problem string
	Remedy  string // may be empty
}

func (c Caution) String() string {
	if c.Remedy == "" {
		return c.Problem
	}
	return c.Problem + "; " + c.Remedy
}

// A Topic is one thing that iofwd needs of a file system.
type Topic string

// The topics of cautions.
const (
	TopicMount     Topic = "mount"
	TopicIdentity  Topic = "file identity"
	TopicRanges    Topic = "fcntl locks"
	TopicFlock     Topic = "flock"
	TopicSync      Topic = "fsync"
	TopicCoherence Topic = "other nodes' changes"
)

// Of describes the file system that holds a directory, which may be open with O_PATH.
func Of(dir int) (*Kind, error) {
	var st unix.Stat_t
	var fs unix.Statfs_t
	if err := cmp.Or(unix.Fstat(dir, &st), unix.Fstatfs(dir, &fs)); err != nil {
		return nil, err
	}
	k := describe(mountOf(dir), int64(fs.Type)) //nolint:unconvert // narrower on some processors
	// Some file systems show the stripe size in stat, and some in statfs.
	k.Stripe = max(int64(st.Blksize), int64(fs.Bsize)) //nolint:unconvert // as above
	self := fmt.Sprint("/proc/self/fd/", dir)
	if k.Name == lustre {
		k.Stripe = cmp.Or(lustreStripe(self), k.Stripe)
	}
	if k.FUSE && isNodeNumber(dir, st.Ino) && (k.Name == orangeFS || listsUnknownInodes(self)) {
		k.Identity = None
		k.caution(TopicIdentity, "each mount makes up its own inode numbers, so an open file is found again by its name, "+
			"and a file that another node has put at that name is taken for it", "mount with -o use_ino")
	}
	if strings.HasPrefix(k.Source, orangeFSClient) && orangeFSMayCache() {
		k.CachesSizes = true
		k.caution(TopicCoherence, "started with fs_spec, the FUSE client remembers names for 60 s, so a file that another node has "+
			"moved or replaced can look unchanged, and appends through several I/O nodes stall", "leave fs_spec out, and name the file system in pvfs2tab")
	}
	path, _ := os.Readlink(self)
	fstab, _ := os.ReadFile("/etc/fstab")
	if point := missingMount(string(fstab), path, k.Point); point != "" && k.Point != "" {
		k.caution(TopicMount, "/etc/fstab has a file system at "+point+" that is not mounted, so files land on the disk beneath it", "mount it")
	}
	return k, nil
}

// IdentityOf returns the source of identity on the file system that holds fd. It is quicker than Of, and
// knows less.
func IdentityOf(fd int) Identity {
	const beeGFSMagic = 0x19830326
	var fs unix.Statfs_t
	for errors.Is(unix.Fstatfs(fd, &fs), unix.EINTR) {
	}
	switch fs.Type {
	case unix.FUSE_SUPER_MAGIC:
		return BirthTime
	case beeGFSMagic:
		return InodeNumber
	}
	return KernelHandle
}

const lustre, orangeFS, orangeFSClient = "Lustre", "OrangeFS", "pvfs2fuse"

const onlyMembers = "so they exclude only the clients of daemons that are members"

// describe has what is known of each type. A FUSE client of a file system counts as that file system.
func describe(m Mount, magic int64) *Kind {
	k := &Kind{Mount: m, Name: cmp.Or(m.Type, "unknown"), FUSE: magic == unix.FUSE_SUPER_MAGIC, RangesAreGlobal: true, FlockIsGlobal: true}
	if k.FUSE { // the kernel's handle lasts only while the inode is cached
		k.Identity = BirthTime
	}
	switch family := strings.TrimPrefix(m.Type, "fuse."); {
	case slices.Contains([]int64{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.TMPFS_MAGIC}, magic):
		k.Local = true
	case family == "lustre":
		k.Name, k.FlockAsRange = lustre, true
		if m.Has("localflock", "noflock") || !m.Has("flock") && !k.FUSE {
			k.locksAreLocal("mount with flock")
		}
	case family == "beegfs":
		// Its kernel handle holds the parent's id. Its inode number is a hash of an id that is never used again.
		k.Name, k.Identity, k.ProcessLocks, k.RangesAreGlobal, k.FlockIsGlobal = "BeeGFS", InodeNumber, true, false, false
		for _, topic := range []Topic{TopicRanges, TopicFlock} {
			k.caution(topic, "by default locks stay within a node, "+onlyMembers, "set tuneUseGlobalFileLocks in beegfs-client.conf")
		}
	case family == "gpfs":
		k.Name, k.FlockAsRange = "GPFS", true
	case family == "nfs" || family == "nfs4":
		k.Name, k.FlockAsRange, k.CachesNames = "NFS", true, !m.Has("lookupcache=none")
		if m.Has("nolock", "local_lock=all", "local_lock=posix") {
			k.locksAreLocal("mount without nolock, and with local_lock=none")
		}
		if m.Has("nocto") {
			k.caution(TopicCoherence, "an open can show old data", "mount without nocto")
		}
	case family == "pvfs2" || strings.HasPrefix(m.Source, orangeFSClient):
		k.Name = orangeFS
		k.locksAreLocal("keep all daemons among the members, and share no locked file with programs on the back end")
		if family != "pvfs2" {
			k.SetsBothTimes, k.ByPath = true, true
			k.caution(TopicSync, "the FUSE client ignores fsync, so bytes may be only in a storage server's memory", "set TroveSyncData yes on the servers")
		}
	case family == "mfs" || strings.HasPrefix(m.Source, "mfs#"):
		k.Name, k.ListsAttributes = "MooseFS", true
	case family == "glusterfs":
		k.Name = "GlusterFS"
		k.caution(TopicCoherence, "GlusterFS can show old data after an open or a lock", "turn performance.quick-read, "+
			"performance.stat-prefetch and performance.open-behind off, and mount with entry-timeout=0")
	case k.FUSE:
		k.CachesNames, k.ByPath, k.RangesAreGlobal, k.FlockIsGlobal = true, true, false, false
		k.CreatesMayRace = true
		for _, topic := range []Topic{TopicRanges, TopicFlock} {
			k.caution(topic, "many FUSE file systems keep locks within a node, "+onlyMembers, "find out whether this one does before others share locked files")
		}
	}
	return k
}

func (k *Kind) caution(topic Topic, problem, remedy string) {
	k.Cautions = append(k.Cautions, Caution{topic, problem, remedy})
}

func (k *Kind) locksAreLocal(remedy string) {
	k.RangesAreGlobal, k.FlockIsGlobal, k.FlockAsRange = false, false, false
	for _, topic := range []Topic{TopicRanges, TopicFlock} {
		k.caution(topic, "locks stay within a node, "+onlyMembers, remedy)
	}
}

// CheckName makes the next lookup of a name in the directory dir ask the file server.
func (k *Kind) CheckName(dir int, name string) {
	// NFS drops a directory's names when it finds that the directory has changed.
	for errors.Is(unix.Statx(dir, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS|unix.STATX_BTIME, new(unix.Statx_t)), unix.EINTR) {
	}
	// FUSE checks a name that is about to be made. Linking a directory is always refused, but only after that.
	for k.FUSE && errors.Is(unix.Linkat(dir, ".", dir, name, 0), unix.EINTR) {
	}
}

// Warnings returns the cautions as lines for a log, each once.
func (k *Kind) Warnings() (lines []string) {
	for _, c := range k.Cautions {
		lines = append(lines, c.String())
	}
	return slices.Compact(lines)
}

// orangeFSMayCache reports false if OrangeFS's FUSE clients can be seen on this machine, and none has the
// option fs_spec. Only without that do they turn their caches off, and the table of mounts does not show it.
func orangeFSMayCache() bool {
	seen := false
	lines, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, path := range lines {
		line, _ := os.ReadFile(path)
		if program, options, _ := strings.Cut(string(line), "\x00"); filepath.Base(program) == orangeFSClient {
			if seen = true; strings.Contains(options, "fs_spec=") {
				return true
			}
		}
	}
	return !seen
}

// isNodeNumber reports whether a FUSE file's inode number is the number by which the kernel and the file
// system's program refer to it. The kernel's handle begins with that, as two words, the high one first.
func isNodeNumber(fd int, ino uint64) bool {
	h, _, err := unix.NameToHandleAt(fd, "", unix.AT_EMPTY_PATH)
	if err != nil || h.Size() < 8 {
		return ino == 1 // the number of every root
	}
	return uint64(binary.NativeEndian.Uint32(h.Bytes()))<<32|uint64(binary.NativeEndian.Uint32(h.Bytes()[4:])) == ino
}

// listsUnknownInodes reports whether a listing has the mark that libfuse puts in place of an inode number
// when it makes those up.
func listsUnknownInodes(dir string) bool {
	const unknown = 0xffffffff
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(fd) }()
	var entries [512]byte
	n, _ := unix.Getdents(fd, entries[:])
	return n >= 8 && binary.NativeEndian.Uint64(entries[:]) == unknown
}
