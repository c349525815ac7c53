package member

import (
	"fmt"
	"math/rand/v2"
	"os"

	"golang.org/x/sys/unix"
)

// A beacon is an abstract unix socket that a Roster keeps bound for as long as it may hold a place. Nothing
// listens on it. The kernel frees the name when the process dies, but not while it is frozen, so a restarted
// daemon that can bind its predecessor's need not wait for that one's place to expire.
//
// The listening address would not do: a daemon that is shutting down closes it before it has left, and a
// socket's path can be removed under a daemon that runs.
type beacon struct {
	name beaconName
	fd   int
}

// A beaconName is the zero value for a node without a beacon.
type beaconName struct {
	Scope  string `json:"scope"` // a digest of the boot and the network namespace
	Number uint64 `json:"number"`
}

func newBeacon(key []byte) beacon {
	boot, noBoot := os.ReadFile("/proc/sys/kernel/random/boot_id")
	namespace, noNamespace := os.Readlink("/proc/self/ns/net")
	if noBoot != nil || noNamespace != nil {
		return beacon{}
	}
	name := beaconName{fmt.Sprintf("%x", sign(key, "scope", append(boot, namespace...))[:12]), rand.Uint64()}
	b, _ := bindBeacon(name)
	return b
}

func bindBeacon(name beaconName) (beacon, bool) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return beacon{}, false
	}
	if unix.Bind(fd, &unix.SockaddrUnix{Name: fmt.Sprintf("@iofwd-member-%016x", name.Number)}) != nil {
		closeFD(fd)
		return beacon{}, false
	}
	return beacon{name, fd}, true
}

// provesGone reports whether the holder of another beacon is sure to have no place.
func (b beacon) provesGone(other beaconName) bool {
	if other.Scope == "" || other.Scope != b.name.Scope {
		return false
	}
	taken, ok := bindBeacon(other)
	taken.close()
	return ok
}

func (b beacon) close() {
	if b.name.Scope != "" {
		closeFD(b.fd)
	}
}
