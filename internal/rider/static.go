package rider

import "context"

type staticKey struct{}

// WithStatic returns a context whose calls are made for a client that takes the tree to be unchanging. They
// may be answered with whatever has been seen since the I/O node was last told to refresh.
func WithStatic(ctx context.Context) context.Context {
	return context.WithValue(ctx, staticKey{}, true)
}

// IsStatic reports whether ctx comes from WithStatic.
func IsStatic(ctx context.Context) bool { return ctx.Value(staticKey{}) != nil }
