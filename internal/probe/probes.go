package probe

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/fskind"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/pvfs"
	"github.com/iofwd/iofwd/zoidfs"
)

const topicData = "writing and reading"

var works = Finding{Result: Works}

// probes has a row for every topic, those of fskind's cautions included.
var probes = []struct {
	topic  fskind.Topic
	writes bool
	try    func(*trial) Finding
}{
	{fskind.TopicMount, false, func(*trial) Finding { return works }},
	{topicData, true, data},
	{fskind.TopicSync, true, func(t *trial) Finding { return outcome(t.file.Sync()) }},
	{"exclusive create", true, exclusiveCreate},
	{fskind.TopicIdentity, true, identity},
	{"link counts", true, linkCounts},
	{"hard links", true, hardLinks},
	{"file times", true, times},
	{fskind.TopicRanges, true, rangeLocks},
	{fskind.TopicFlock, true, flock},
	{"appends", false, appends},
	{fskind.TopicCoherence, false, coherence},
	{"membership", true, membership},
	{"root's rights", true, rootsRights},
	{"direct I/O", true, direct},
}

func outcome(err error) Finding {
	if err != nil {
		return failed(err)
	}
	return works
}

func data(t *trial) Finding {
	want := bytes.Repeat([]byte("iofwd"), 100_000)
	_, err := t.file.Write(want)
	err = cmp.Or(err, t.file.Sync())
	got, unread := os.ReadFile(t.path)
	if err = cmp.Or(err, unread); err == nil && !bytes.Equal(got, want) {
		err = errors.New("a file reads back other bytes than were written")
	}
	return outcome(err)
}

func exclusiveCreate(t *trial) Finding {
	switch second, err := os.OpenFile(t.path, os.O_CREATE|os.O_EXCL, 0o600); {
	case err == nil:
		return failed(cmp.Or(second.Close(), errors.New("it succeeds although the file exists")))
	case !errors.Is(err, os.ErrExist):
		return failed(err)
	}
	return works
}

// identity asks a fresh back end for a file's handle before and after a move, as two I/O nodes would.
func identity(t *trial) Finding {
	handle := func(names ...string) (zoidfs.Handle, error) {
		b, err := pvfs.Open(t.dir, pvfs.Options{})
		if err != nil {
			return zoidfs.Handle{}, err
		}
		attrs, err := b.Lookup(context.Background(), zoidfs.Root(), names...)
		if err = cmp.Or(err, b.Close()); err != nil {
			return zoidfs.Handle{}, err
		}
		return attrs[len(attrs)-1].Handle, nil
	}
	before, err := handle("f")
	err = cmp.Or(err, os.Mkdir(t.dir+"/d", 0o700), os.Rename(t.path, t.dir+"/d/f"))
	after, unfound := handle("d", "f")
	switch {
	case err != nil || unfound != nil:
		return failed(cmp.Or(err, unfound))
	case t.kind.Identity == fskind.None:
		return Finding{Result: Handled, Iofwd: "keeps files apart on each I/O node, and goes by names only after a failover or restart"}
	case t.kind.Identity == fskind.InodeNumber:
		return Finding{Result: Handled, Found: "the kernel's handle changes when a file moves", Iofwd: "goes by the inode number"}
	case before != after:
		return Finding{
			Result: Handled, Found: "a file's identity changes when it moves",
			Iofwd:  "follows the file on the I/O node that has it open; after a failover it is stale",
			Change: "on an NFS server, export with no_subtree_check",
		}
	}
	return works
}

func (t *trial) stat() (*syscall.Stat_t, error) {
	var st syscall.Stat_t
	return &st, syscall.Stat(t.path, &st)
}

func linkCounts(t *trial) Finding {
	st, err := t.stat()
	if err == nil && st.Nlink == 0 {
		return Finding{Result: Handled, Found: "files have a link count of 0", Iofwd: "shows 1"}
	}
	return outcome(err)
}

func hardLinks(t *trial) Finding {
	if err := os.Link(t.path, t.dir+"/link"); err != nil {
		return Finding{Result: Missing, Iofwd: "passes the error on; a file that a rename replaces while it is open may go stale"}
	}
	return works
}

func times(t *trial) Finding {
	want := time.Unix(time.Now().Unix()-10, 123_456_789)
	err := os.Chtimes(t.path, want, want)
	st, unseen := t.stat()
	if err = cmp.Or(err, unseen); err == nil && st.Mtim.Nano() != want.UnixNano() {
		found := "they are rounded"
		if st.Mtim.Nsec == 0 {
			found = "they are whole seconds"
		}
		return Finding{Result: Handled, Found: found, Iofwd: "takes equal times for proof that a file is unchanged only once they are 3 s old"}
	}
	return outcome(err)
}

func lock(f *os.File, kind int16) error {
	return unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Len: 1})
}

func isRefusal(err error) bool { return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) }

// withSecond runs do with a second descriptor of the file.
func (t *trial) withSecond(do func(second *os.File) Finding) Finding {
	second, err := os.OpenFile(t.path, os.O_RDWR, 0)
	if err != nil {
		return failed(err)
	}
	defer func() { _ = second.Close() }() // nothing was written
	return do(second)
}

const ownClients = "arbitrates among the clients of daemons that are members"

func rangeLocks(t *trial) Finding {
	return t.withSecond(func(second *os.File) Finding {
		if err := lock(t.file, unix.F_WRLCK); err != nil {
			return Finding{Result: Caution, Found: "taking one fails: " + cause(err), Iofwd: ownClients}
		}
		perProcess := !isRefusal(lock(second, unix.F_WRLCK))
		switch {
		case perProcess && !t.kind.ProcessLocks:
			return Finding{Result: Caution, Found: "they belong to the process, so any close on the I/O node may release them", Iofwd: ownClients}
		case perProcess:
			return Finding{Result: Handled, Found: "they belong to the process", Iofwd: ownClients + ", and closes no descriptor of a locked file"}
		case !t.kind.RangesAreGlobal:
			return Finding{Result: Handled, Iofwd: ownClients}
		}
		return works
	})
}

func flock(t *trial) Finding {
	return t.withSecond(func(second *os.File) Finding {
		if err := unix.Flock(int(t.file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
			return Finding{Result: Caution, Found: "taking one fails: " + cause(err), Iofwd: ownClients}
		}
		const asRange = "locks a byte of its own in its place"
		switch blocks := isRefusal(lock(second, unix.F_WRLCK)); {
		case blocks && t.kind.FlockAsRange:
			return Finding{Result: Handled, Found: "it blocks fcntl locks too", Iofwd: asRange}
		case blocks:
			return Finding{Result: Handled, Found: "it blocks fcntl locks too", Iofwd: "lets appends pass it"}
		case t.kind.FlockAsRange:
			return Finding{Result: Handled, Found: "it is not known to reach other nodes", Iofwd: asRange}
		case !t.kind.FlockIsGlobal:
			return Finding{Result: Handled, Iofwd: ownClients}
		}
		return works
	})
}

func appends(t *trial) Finding {
	const found = "O_APPEND may use a size that is out of date"
	switch {
	case t.kind.Local:
		return works
	case t.kind.RangesAreGlobal:
		return Finding{Result: Handled, Found: found, Iofwd: "takes a lock around each append"}
	}
	return Finding{Result: Handled, Found: found, Iofwd: "has I/O nodes take turns by making a hidden directory in the root, which the daemon must be allowed"}
}

func coherence(t *trial) Finding {
	if t.kind.CachesSizes {
		return Finding{Result: Handled, Iofwd: "finds each file's true size by reading"}
	}
	if t.kind.CachesNames {
		return Finding{Result: Handled, Found: "names and missing names may be cached", Iofwd: "has each name checked at every lookup"}
	}
	return works
}

// membership makes a state directory as a daemon would, and does not join.
func membership(t *trial) Finding {
	err := member.CheckRoot(t.kind)
	if err == nil {
		var roster *member.Roster
		if roster, err = member.Open(member.Config{Dir: t.dir + "/state", Key: []byte("no secret"), Lease: time.Minute}); err == nil {
			roster.Close()
			return works
		}
	}
	return Finding{Result: Handled, Found: strings.ReplaceAll(err.Error(), t.dir+"/state", "the state directory"), Iofwd: "has each I/O node work alone"}
}

func rootsRights(t *trial) Finding {
	st, err := t.stat()
	switch {
	case os.Geteuid() != 0:
		return Finding{Result: NotTried, Found: "it takes root"}
	case err == nil && st.Uid != 0:
		return Finding{Result: Caution, Found: "root is squashed, so a daemon that serves all users cannot reach their files", Change: "exempt the I/O nodes (no_root_squash)"}
	}
	return outcome(err)
}

func direct(t *trial) Finding {
	f, err := os.OpenFile(t.path, os.O_RDWR|unix.O_DIRECT, 0)
	if err != nil {
		return Finding{Result: Missing, Found: cause(err), Change: "do not use --direct"}
	}
	return outcome(f.Close())
}
