package forward

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/zoidfs"
)

// A user key is text: a claim, which is sent in the clear, and a secret that the holder of the
// site key can work out from it.
//
//	iofwd-user-key-1:UID:GID:GROUP,GROUP...:SECRET
const (
	userKeyPrefix = "iofwd-user-key-1:"
	maxClaim      = 800 // it has to fit a hello
)

var errUserKey = errors.New("the user key is damaged")

// DeriveKey returns a key that speaks for one user only, wherever the site key is accepted.
func DeriveKey(site []byte, u zoidfs.User) ([]byte, error) {
	if IsUserKey(site) {
		return nil, errors.New("a user's key cannot derive others: that takes the site key")
	}
	groups := make([]string, len(u.Groups))
	for i, gid := range u.Groups {
		groups[i] = strconv.FormatUint(uint64(gid), 10)
	}
	claim := fmt.Sprintf("%s%d:%d:%s", userKeyPrefix, u.UID, u.GID, strings.Join(groups, ","))
	if len(claim) > maxClaim {
		return nil, fmt.Errorf("%d groups do not fit a key, which has room for %d characters", len(groups), maxClaim)
	}
	if _, err := parseClaim(claim); err != nil {
		return nil, errors.New("4294967295 is not an id")
	}
	return keyFor(site, claim), checkKey(site)
}

// IsUserKey reports whether a key comes from [DeriveKey].
func IsUserKey(key []byte) bool { return bytes.HasPrefix(key, []byte(userKeyPrefix)) }

func keyFor(site []byte, claim string) []byte {
	mac := hmac.New(sha256.New, site)
	mac.Write([]byte(claim))
	return fmt.Appendf(nil, "%s:%x", claim, mac.Sum(nil))
}

// claimOf returns the claim of a user key, and nothing for a site key.
func claimOf(key []byte) string {
	if !IsUserKey(key) {
		return ""
	}
	return string(key[:bytes.LastIndexByte(key, ':')])
}

func parseClaim(claim string) (*zoidfs.User, error) {
	rest, ok := strings.CutPrefix(claim, userKeyPrefix)
	if !ok || strings.Count(rest, ":") != 2 || len(claim) > maxClaim {
		return nil, errUserKey
	}
	var ids []uint32
	for text := range strings.SplitSeq(strings.TrimSuffix(strings.ReplaceAll(rest, ":", ","), ","), ",") {
		id, err := strconv.ParseUint(text, 10, 32)
		if err != nil || id == math.MaxUint32 {
			return nil, errUserKey
		}
		ids = append(ids, uint32(id))
	}
	return &zoidfs.User{UID: ids[0], GID: ids[1], Groups: ids[2:]}, nil
}

// ownUser returns whom a client's calls are for unless they say: the user of its key, or else of
// its process.
func ownUser(key []byte) (*zoidfs.User, error) {
	if IsUserKey(key) {
		u, err := parseClaim(claimOf(key))
		if err != nil {
			return nil, err
		}
		return &zoidfs.User{UID: u.UID, GID: u.GID}, nil // the server takes the groups from the key
	}
	u := &zoidfs.User{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
	groups, err := os.Getgroups()
	for _, gid := range groups[:min(len(groups), zoidfs.MaxGroups)] {
		u.Groups = append(u.Groups, uint32(gid))
	}
	return u, err
}

// A caller is what a connection has made of the latest user that a request named.
type caller struct {
	claimed *zoidfs.User
	ctx     context.Context // nil before the first request
	refusal error
}

// expectKey returns the key that a client with that claim must prove. A server that has only a user
// key, or is no I/O node, takes that very key and no other.
func (c *conn) expectKey(claim string) (key []byte, err error) {
	key = c.server.opts.Key
	if IsUserKey(key) {
		claim = claimOf(key)
	} else if claim == "" || c.server.isMember {
		return key, nil
	}
	if c.keyUser, err = parseClaim(claim); err != nil || IsUserKey(key) {
		return key, err
	}
	return keyFor(key, claim), nil
}

// hasUserKeyOnly reports whether the client has proved less than the server's own key.
func (c *conn) hasUserKeyOnly() bool { return c.keyUser != nil && !IsUserKey(c.server.opts.Key) }

// identify returns the context of a request's call.
func (c *conn) identify(req *request) (context.Context, error) {
	switch d := req.op.definition(); {
	case d.siteKeyOnly && c.hasUserKeyOnly():
		return nil, zoidfs.Errorf(syscall.EACCES, "only the site key may %s an I/O node", d.name)
	case d.subject != files:
		return c.session.lease, nil
	}
	var claimed *zoidfs.User
	if req.hasUser {
		claimed = &req.user
	}
	if c.caller.ctx == nil || !claimed.Equal(c.caller.claimed) {
		if claimed != nil {
			claimed = &zoidfs.User{UID: claimed.UID, GID: claimed.GID, Groups: slices.Clone(claimed.Groups)}
		}
		u, err := c.admit(claimed)
		c.caller = caller{claimed, zoidfs.WithUser(c.session.lease, u), err}
		if !c.features.has(featureSharing) {
			c.caller.ctx = claim.WithUnawareClient(c.caller.ctx)
		}
	}
	return c.caller.ctx, c.caller.refusal
}

func (c *conn) admit(claimed *zoidfs.User) (*zoidfs.User, error) {
	switch {
	case c.keyUser != nil && claimed != nil && claimed.UID != c.keyUser.UID:
		return nil, zoidfs.Errorf(syscall.EACCES, "the key speaks for user %d, not %d", c.keyUser.UID, claimed.UID)
	case c.keyUser != nil:
		claimed = c.keyUser
	case claimed == nil:
		claimed = new(zoidfs.User)
	}
	c.session.uid.Store(claimed.UID)
	if c.server.opts.Admit == nil {
		return claimed, nil
	}
	return c.server.opts.Admit(claimed)
}
