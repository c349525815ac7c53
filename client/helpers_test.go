package client_test

import (
	"context"
	"errors"
	"log/slog"
	"testing"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/ioncache"
)

func dial(t testbed.T, addresses string, opts ...client.Option) *client.Client {
	t.Helper()
	opts = append([]client.Option{client.WithKey(testbed.Key), client.WithLogger(slog.New(slog.DiscardHandler))}, opts...)
	c, err := client.Dial(context.Background(), addresses, opts...)
	testbed.OK(t, err)
	t.Cleanup(func() {
		// Without a node, draining would wait for one.
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		_ = (*stack.Stack)(c).Close(ended)
	})
	return c
}

// hoarding returns a cache that writes nothing back unasked until 8 MiB are dirty.
func hoarding() *ioncache.Config { return new(ioncache.DefaultConfig(16<<20, 1<<20).Plain()) }

// setUp returns a client of a new node, and the node's directory.
func setUp(t *testing.T, opts ...client.Option) (*client.Client, string) {
	t.Helper()
	dir := t.TempDir()
	return dial(t, testbed.StartNode(t, ion.Config{Root: dir, Cache: hoarding()}).Addr(), opts...), dir
}

func wantError(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got error %v, want %v", what, err, want)
	}
}
