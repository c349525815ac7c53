// Package localhandle marks the handles that mean something on one I/O node only. A node hands those out
// when its file system has no identity for a file that other nodes share. A client that moves to another
// node must then find its files by name alone.
package localhandle

import (
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// An Issuer tells one run of an I/O node from another.
type Issuer [4]byte

// Such a handle has the mark, the issuer and the file's type between the bytes of a digest.
const (
	mark                       = "\x00local\x00\x01"
	markAt, issuerAt, formatAt = 8, 16, 20
)

// Make returns the handle of a file with that digest and mode.
func Make(digest [32]byte, issuer Issuer, mode uint32) zoidfs.Handle {
	copy(digest[markAt:], mark)
	copy(digest[issuerAt:], issuer[:])
	digest[formatAt] = byte(mode & syscall.S_IFMT >> 8)
	return digest
}

// Is reports whether h comes from Make.
func Is(h zoidfs.Handle) bool { return string(h[markAt:issuerAt]) == mark }

// MayReplace reports whether found, which is at the name where old was seen, is to be taken for the same
// file. If one node has issued both, it knows them to be different files.
func MayReplace(found, old zoidfs.Handle) bool {
	return Is(found) && Is(old) && found[formatAt] == old[formatAt] && Issuer(found[issuerAt:]) != Issuer(old[issuerAt:])
}
