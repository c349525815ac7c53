// Package client is the compute node's library: the files that an I/O node
// exports, with an interface like that of package os.
//
// Paths are slash-separated and start at the exported directory, with or without
// a leading slash. Symbolic links are followed as long as they stay inside it.
// Errors are *fs.PathError or *os.LinkError, and match errno values and the
// errors of package io/fs under [errors.Is].
//
// Writes are cached, here and on the I/O node. They are on the back end's stable
// storage when [File.Sync] or [File.Close] has returned nil, so check those
// errors. [WithCloseMirrored] and [WithCloseBehind] let Close return sooner. Opening a file
// shows all that was closed before, on any node. A file that stays open shows other nodes' changes within
// about a second, and as soon as [File.Stat] does. If an I/O node dies, calls wait
// while the client reconnects or fails over and sends again what was lost.
package client

import (
	"cmp"
	"context"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/config"
	"github.com/iofwd/iofwd/internal/keyfile"
	"github.com/iofwd/iofwd/ioncache"
)

// DefaultCache is the size of the compute node's cache in bytes.
const DefaultCache = stack.DefaultCache

// A Client is a connection to an I/O node, with its cache. It is safe for
// concurrent use.
type Client stack.Stack

func (c *Client) stack() *stack.Stack { return (*stack.Stack)(c) }

// An Option changes a default of [Dial].
type Option func(*options)

type options struct {
	stack.Options
	keyFile string
}

// WithKey sets the secret that the I/O node asks for.
func WithKey(key []byte) Option { return func(o *options) { o.Key = key } }

// WithKeyFile reads the secret from a file other than the default, which is
// $IOFWD_KEY or else $XDG_CONFIG_HOME/iofwd/key.
func WithKeyFile(path string) Option { return func(o *options) { o.keyFile = path } }

// WithCache sets the size of the cache in bytes. With 0 every call goes to the
// I/O node, and writes that a node's death has lost end in an error.
func WithCache(bytes int64) Option { return func(o *options) { o.Cache, o.CacheConfig = bytes, nil } }

// WithCacheConfig sets the cache's size, blocks and policy, in place of WithCache.
// Retain and Logger are the client's to set.
func WithCacheConfig(cfg ioncache.Config) Option {
	return func(o *options) { o.Cache, o.CacheConfig = DefaultCache, &cfg }
}

// WithTimeout sets how long calls wait while no I/O node answers (5 minutes).
func WithTimeout(d time.Duration) Option { return func(o *options) { o.Timeout = d } }

// WithCloseBehind makes [File.Close] return before the file is stored. Errors
// then come from [Client.Drain] and [Client.Close], and go to the log.
func WithCloseBehind() Option { return func(o *options) { o.CloseBehind = true } }

// WithCloseMirrored makes [File.Close] and [Client.Close] return as soon as two I/O nodes have the bytes in memory. Losing
// either of them then loses nothing. [File.Sync] and [Client.Drain] still wait for the back end, and so does a close if
// the I/O node has no partner.
func WithCloseMirrored() Option { return func(o *options) { o.CloseMirrored = true } }

// WithLogger sets where lost nodes and failed writes are reported, in place of
// [slog.Default].
func WithLogger(log *slog.Logger) Option { return func(o *options) { o.Logger = log } }

// WithObserver has observe told of each call to the I/O node.
func WithObserver(observe forward.Observer) Option { return func(o *options) { o.Observe = observe } }

// Dial connects to an I/O node. Addresses is a comma-separated list of HOST:PORT
// or unix:PATH: the pset's own node, then those to fail over to. If none accepts
// the connection, Dial fails at once. The context governs only the dialling.
//
// If addresses is empty, it is $IOFWD_ION, or else what the configuration file has for this host.
func Dial(ctx context.Context, addresses string, opts ...Option) (*Client, error) {
	var o options
	o.Cache, o.Logger = DefaultCache, slog.Default()
	o.Addresses = strings.FieldsFunc(cmp.Or(addresses, os.Getenv("IOFWD_ION")), func(r rune) bool { return r == ',' })
	for _, apply := range opts {
		apply(&o)
	}
	if len(o.Addresses) == 0 {
		cluster, err := config.Load("")
		if err == nil {
			o.keyFile = cmp.Or(o.keyFile, os.Getenv("IOFWD_KEY"), cluster.Settings("client")["key"].Value)
			o.Addresses, err = cluster.Addresses(config.Host(""))
		}
		if err != nil {
			return nil, err
		}
	}
	if o.Key == nil {
		var err error
		if o.Key, err = keyfile.Load(o.keyFile); err != nil {
			return nil, err
		}
	}
	s, err := stack.Dial(ctx, o.Options)
	return (*Client)(s), err
}

// Drain stores everything that has been written, to open files and mirrored ones too. It returns, once, the errors of
// files that were closed behind. It fails for as long as the back end refuses a mirrored file.
func (c *Client) Drain(ctx context.Context) error { return c.stack().Drain(ctx) }

// Close drains and disconnects, but leaves mirrored files for the I/O nodes to store. It fails if a file that was closed
// behind has, even if Drain has said so. Files that are still open stop working.
func (c *Client) Close() error { return c.stack().Close(context.Background()) }

// Stats returns the levels and counters of the cache. They are zero without one.
func (c *Client) Stats() ioncache.Stats { return c.stack().CacheStats() }
