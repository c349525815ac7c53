package zoidfs

import (
	"context"
	"slices"
)

// MaxGroups bounds a user's supplementary groups.
const MaxGroups = 1024

// A User is on whose behalf a call is made. One that is in a context must not change.
type User struct {
	UID, GID uint32
	Groups   []uint32
}

// Equal reports whether two users have the same ids. Either may be nil.
func (u *User) Equal(v *User) bool {
	return u == v || u != nil && v != nil && u.UID == v.UID && u.GID == v.GID && slices.Equal(u.Groups, v.Groups)
}

type userKey struct{}

// WithUser returns a context whose calls are made for u, or ctx itself if that is nil.
func WithUser(ctx context.Context, u *User) context.Context {
	if u == nil {
		return ctx
	}
	return context.WithValue(ctx, userKey{}, u)
}

// UserOf returns the user in a context. If it is nil, the call is the process's own.
func UserOf(ctx context.Context) *User {
	u, _ := ctx.Value(userKey{}).(*User)
	return u
}
