package mount

import (
	"bytes"
	"fmt"
	"os"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sys/unix"
)

// A container may see the tree through a read-only bind mount. The kernel then refuses changes without
// asking the mount, and its errno depends on what the lookups have found.

// namespaces remembers, for groupsTime, whether the tree is writable in each mount namespace.
type namespaces struct {
	known *lru.Cache[string, knownNamespace]
}

type knownNamespace struct {
	writable bool
	asked    time.Time
}

func newNamespaces() namespaces {
	known, _ := lru.New[string, knownNamespace](maxCallers) // fails only for a size below 1
	return namespaces{known}
}

// isWritable reports whether every mount of a device that a thread can see is known to be writable.
func (ns namespaces) isWritable(tid uint32, device uint64) bool {
	name, err := os.Readlink(fmt.Sprintf("/proc/%d/ns/mnt", tid))
	if err != nil {
		return false
	}
	if known, ok := ns.known.Get(name); ok && time.Since(known.asked) < groupsTime {
		return known.writable
	}
	const deviceField, optionsField = 2, 5
	table, err := os.ReadFile(fmt.Sprintf("/proc/%d/mountinfo", tid))
	writable, number := err == nil, fmt.Sprintf("%d:%d", unix.Major(device), unix.Minor(device))
	for line := range bytes.Lines(table) {
		if fields := bytes.Fields(line); len(fields) > optionsField && string(fields[deviceField]) == number {
			writable = writable && bytes.HasPrefix(fields[optionsField], []byte("rw"))
		}
	}
	ns.known.Add(name, knownNamespace{writable, time.Now()})
	return writable
}
