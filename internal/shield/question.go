// Package shield has the two layers that keep an I/O node's clients from overrunning the back end's metadata
// server. [Sharing] lets equal calls that wait at the same time share one answer, and never gives an old one.
// [Static] keeps answers for the clients that take the tree to be unchanging.
//
// Both tell calls apart by their user too, so nobody gets an answer that was given to someone else.
package shield

import (
	"context"
	"encoding/binary"
	"unique"

	"github.com/iofwd/iofwd/zoidfs"
)

// A question identifies a call that changes nothing. Calls with equal questions may be given the same answer.
type question struct {
	user   userKey
	handle zoidfs.Handle
	name   string // of a directory entry or an extended attribute
	offset uint64 // a listing's cookie, or where to look for a hole
	limit  int    // of a listing
	check  zoidfs.Check
	op     op
}

type op uint8

const (
	opLookup op = iota
	opGetAttr
	opReadlink
	opReadDir
	opStatFS
	opGetXAttr
	opListXAttrs
	opFindHole
	opFindData
)

// A userKey is a [zoidfs.User] that can be compared. The zero key stands for no user.
type userKey unique.Handle[string]

func userOf(ctx context.Context) userKey {
	u := zoidfs.UserOf(ctx)
	if u == nil {
		return userKey{}
	}
	ids := make([]byte, 0, 128)
	ids = binary.NativeEndian.AppendUint32(ids, u.UID)
	ids = binary.NativeEndian.AppendUint32(ids, u.GID)
	for _, gid := range u.Groups {
		ids = binary.NativeEndian.AppendUint32(ids, gid)
	}
	return userKey(unique.Make(string(ids)))
}

// A page is the answer to a ReadDir.
type page struct {
	entries []zoidfs.DirEntry
	end     bool
}
