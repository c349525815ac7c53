package collective_test

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
)

// partners are two I/O nodes that mirror for each other.
type partners struct {
	*testbed.Cluster
	tap testbed.Tap // on the back end
}

func startPartners(t *testing.T) *partners {
	t.Parallel() // they take a while to join
	p := new(partners)
	p.Cluster = testbed.StartCluster(t, 2, ion.Config{Wrap: p.tap.Wrap, Server: testbed.PatientServer})
	return p
}

// group has each member on an I/O node of its own.
func (p *partners) group(t *testing.T, members int, opts ...client.Option) *cluster {
	c := &cluster{t: t, dir: p.Root, nodes: p.Nodes, files: make([]*collective.File, members)}
	for member, g := range testbed.Group(t, members) {
		cl := testbed.Must(client.Dial(t.Context(), strings.Join(p.Addresses(member), ","),
			append(opts, client.WithKey(testbed.Key), client.WithLogger(slog.New(slog.DiscardHandler)), client.WithCacheConfig(*caches(16, page)))...))
		t.Cleanup(func() { _ = (*stack.Stack)(cl).Close(t.Context()) }) // the context has ended, so it does not wait
		c.groups, c.clients = append(c.groups, (*collective.Group)(g)), append(c.clients, cl)
	}
	return c
}

// promptly fails the test if do waits for a back end that is held.
func promptly(t *testing.T, do func() error) {
	t.Helper()
	done := make(chan error, 1)
	go func() { done <- do() }()
	testbed.Eventually(t, "the calls return without the back end", func() bool { return len(done) > 0 })
	testbed.OK(t, <-done)
}

func TestAMirroredCloseDoesNotWaitForTheBackEnd(t *testing.T) {
	p := startPartners(t)
	for name, tc := range map[string]struct {
		members int
		atomic  bool
		opts    collective.Options
	}{
		"alone":              {members: 1},
		"round robin":        {members: 2},
		"atomic":             {members: 2, atomic: true},
		"first touch":        {members: 2, opts: collective.Options{Placement: collective.FirstTouch}},
		"atomic first touch": {members: 2, atomic: true, opts: collective.Options{Placement: collective.FirstTouch}},
	} {
		t.Run(name, func(t *testing.T) {
			c, old, want := p.group(t, tc.members, client.WithCloseMirrored()), testbed.Noise(1, 100*page), testbed.Noise(2, 100*page)
			release := p.tap.Hold("Write")
			defer release()
			testbed.OK(t, errors.Join(c.tryOpen(os.O_RDWR|os.O_CREATE|os.O_TRUNC, tc.opts)...))
			promptly(t, func() error {
				return errors.Join(c.try(func(m int, f *collective.File) error {
					err := errors.Join(f.SetAtomic(tc.atomic), f.WriteAll(partOf(interleaved(m, tc.members, 1000), old)))
					err = errors.Join(err, f.Truncate(int64(len(old))))
					for at := m * 1024; at < len(want); at += tc.members * 1024 { // small enough to be buffered
						err = errors.Join(err, testbed.Err(f.WriteAt(want[at:at+1024], int64(at))))
					}
					return errors.Join(err, f.Truncate(int64(len(want))+5), f.Close())
				})...)
			})
			release()
			testbed.OK(t, c.nodes[1].Drain(t.Context())) // which covers its copies of the other's bytes
			testbed.Holds(t, c.path(), append(want, 0, 0, 0, 0, 0))
		})
	}
}

func TestSyncAndShorteningStoreAMirroredFile(t *testing.T) {
	p := startPartners(t)
	c, want := p.group(t, 2), testbed.Noise(1, 40*page)
	c.open(collective.Options{Close: collective.CloseMirrored}).write(0, want)
	c.all(func(_ int, f *collective.File) error { return f.Truncate(30 * page) })
	testbed.Holds(t, c.path(), want[:30*page])

	p.tap.Fail("Write", os.ErrPermission)
	testbed.OK(t, testbed.Err(c.files[0].WriteAt(want[:1], 0)))
	for member, err := range c.try(syncFile) {
		if err == nil {
			t.Errorf("member %d has synced what the back end refuses", member)
		}
	}
	p.tap.Set(nil)
	_ = c.try(closeFile) // the I/O node may not have tried again yet
}

func TestOneMemberThatWantsTheBackEndDecidesForAll(t *testing.T) {
	c, want := startPartners(t).group(t, 2, client.WithCloseMirrored()), testbed.Noise(1, 40*page)
	testbed.All(t, 2, func(m int) (err error) {
		opts := collective.Options{Close: []collective.Closing{collective.CloseAsClient, collective.CloseStored}[m]}
		c.files[m], err = c.groups[m].Open(c.clients[m], "f", os.O_RDWR|os.O_CREATE, 0o600, opts)
		return err
	})
	c.write(0, want)
	c.all(closeFile)
	testbed.Holds(t, c.path(), want)
	for _, n := range c.nodes {
		if testbed.OK(t, n.Drain(context.Background())); n.Status().Mirrors.StoredBytes != 0 {
			t.Errorf("bytes were mirrored: %+v", n.Status().Mirrors)
		}
	}
}
