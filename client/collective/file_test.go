package collective_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/client/view"
	"github.com/iofwd/iofwd/internal/testbed"
)

func TestAViewIsSentOnceAndThenOnlyData(t *testing.T) {
	const members, ranks, steps, step = 3, 4, 5, 3 * 4096
	c, want := newCluster(t, members, 2, caches(64, 4096)).open(collective.Options{}), testbed.Noise(1, steps*step)
	c.all(func(member int, f *collective.File) error {
		var parts []collective.Access
		for rank := range ranks {
			parts = append(parts, partOf(interleaved(member*ranks+rank, members*ranks, 16), want))
		}
		const size = step / members / ranks
		for i := range steps {
			var now []collective.Access
			for _, a := range parts {
				now = append(now, collective.Access{View: a.View, Position: int64(i * size), Data: a.Data[i*size:][:size]})
			}
			if err := f.WriteAll(now...); err != nil {
				return err
			}
		}
		// All ranks of a node share one request for each other aggregator.
		if err := f.Close(); err != nil || f.Stats() != (collective.Stats{Requests: steps * (members - 1), Views: ranks * (members - 1)}) {
			return fmt.Errorf("%+v: %w", f.Stats(), err)
		}
		return nil
	})
	testbed.Holds(t, c.path(), want)
}

func TestSmallWritesCollectUntilSomebodyReads(t *testing.T) {
	c, want := newCluster(t, 2, 1, caches(16, 1<<20)).open(collective.Options{}), testbed.Noise(2, 1<<20)
	reader, writer := c.files[0], c.files[1] // the first block is the reader's
	write := func(from, to int) {
		for at := from; at < to; at += 64 {
			testbed.OK(t, testbed.Err(writer.WriteAt(want[at:at+64], int64(at))))
		}
	}
	for at := 0; at < len(want); at += 256 << 10 {
		before, end := writer.Stats().Requests, at+256<<10
		write(at, end-64)
		for _, size := range []int{end - 64, end} {
			got := make([]byte, len(want))
			n, _ := reader.ReadAt(got, 0)
			testbed.Same(t, "the read", got[:n], want[:size])
			write(size, end) // and after a recall
		}
		if requests := writer.Stats().Requests - before; requests > 60 {
			t.Errorf("4,096 writes took %d requests", requests)
		}
	}
	c.all(closeFile)
}

func TestACollectiveReadSeesBufferedWritesPastTheEnd(t *testing.T) {
	c := newCluster(t, 2, 1, caches(16, 1<<20)).open(collective.Options{})
	for size := 1; size < 50; size++ {
		testbed.OK(t, testbed.Err(c.files[1].WriteAt([]byte{1}, int64(size-1))))
		c.all(func(_ int, f *collective.File) error {
			if counts, err := f.ReadAll(collective.Access{Data: make([]byte, 50)}); err != nil || counts[0] != size {
				return fmt.Errorf("read %v of %d bytes: %w", counts, size, err)
			}
			return nil
		})
	}
	c.all(closeFile)
}

func TestViewsTooLargeToSendOrKeepStillWork(t *testing.T) {
	testbed.Lengthy(t)
	c := newCluster(t, 2, 1, caches(16, 1<<20)).open(collective.Options{Buffer: -1})
	irregular := func(blocks, shift int64) view.View {
		list := make([]view.Block, blocks)
		for i := range blocks {
			list[i] = view.Block{Displacement: 8*i + shift, Length: 1 + i%3}
		}
		return testbed.Must(view.New(0, view.Indexed(list, view.Bytes(1))))
	}
	views := []view.View{irregular(100_000, 0), irregular(30_000, 0)}
	for shift := range int64(60) { // they push that one out
		views = append(views, irregular(30_000, shift))
	}
	for i, v := range append(views, views[1], views[1]) {
		before := c.files[1].Stats()
		want, got := testbed.Noise(uint64(i), 10_000), make([]byte, 10_000)
		testbed.OK(t, c.files[1].Write(collective.Access{View: v, Data: want}))
		testbed.OK(t, testbed.Err(c.files[0].Read(collective.Access{View: v, Data: got})))
		testbed.Same(t, "the read", got, want)
		if spelled := c.files[1].Stats().Extents > before.Extents; spelled != (i == 0 || i == len(views)) {
			t.Errorf("view %d was spelled out: %v", i, spelled)
		}
	}
	c.all(closeFile)
}

func TestLargeAccessesAndBlocks(t *testing.T) {
	testbed.Lengthy(t)
	c, want := newCluster(t, 3, 2, caches(8, 1<<20)).open(collective.Options{Block: 3 << 20}), testbed.Noise(3, 60<<20)
	c.all(func(member int, f *collective.File) error {
		a := partOf(interleaved(member, 3, 47_008), want)
		if err := f.WriteAll(a); err != nil {
			return err
		}
		got := make([]byte, len(want))
		_, err := f.ReadAt(got, 0)
		if err == nil && string(got) != string(want) {
			err = errors.New("wrong bytes")
		}
		return errors.Join(err, f.Close())
	})
	testbed.Holds(t, c.path(), want)
}

func TestAFailedWriteBackReachesEveryMember(t *testing.T) {
	for name, write := range map[string]func(f *collective.File, a collective.Access) error{
		"independent": (*collective.File).Write,
		"collective":  func(f *collective.File, a collective.Access) error { return f.WriteAll(a) },
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 3, 2, caches(16, 4096)).open(collective.Options{})
			writeFirstBlock := func(member int, f *collective.File) error {
				return write(f, collective.Access{Position: int64(member), Data: []byte{'a'}})
			}
			for _, end := range []func(int, *collective.File) error{syncFile, func(_ int, f *collective.File) error { return f.Truncate(3) }} {
				c.all(writeFirstBlock)
				c.all(syncFile) // a failure is reported once
				c.tap.Fail("Write", syscall.EDQUOT)
				c.all(writeFirstBlock)
				wantEach(t, c.try(end), syscall.EDQUOT)
				c.tap.Set(nil)
			}
			wantEach(t, c.try(closeFile), syscall.EDQUOT) // a truncation does not use it up
		})
	}
}

func TestMisuseFailsOnAllAndCostsNothing(t *testing.T) {
	c := newCluster(t, 3, 1, caches(16, 4096))
	wantEach(t, c.tryOpen(os.O_RDONLY, collective.Options{}), fs.ErrNotExist)
	wantEach(t, c.tryOpen(os.O_CREATE|os.O_APPEND, collective.Options{}), syscall.EINVAL)
	wantEach(t, c.tryOpen(os.O_CREATE|os.O_RDWR|os.O_EXCL, collective.Options{}), nil)
	c.all(func(_ int, f *collective.File) error { return testbed.Err(f.WriteAt([]byte("kept"), 0)) })
	wantEach(t, c.try(func(member int, f *collective.File) error { return f.Truncate(int64(member)) }), syscall.EINVAL)
	wantEach(t, c.try(func(member int, f *collective.File) error {
		return testbed.Err(f.ReadAll(collective.Access{Position: int64(member) - 1}))
	}), syscall.EINVAL)
	wantEach(t, c.try(func(_ int, f *collective.File) error { return testbed.Err(f.WriteAt([]byte("x"), 1<<63-2)) }), syscall.EFBIG)
	c.all(closeFile)
	wantEach(t, c.try(closeFile), fs.ErrClosed)

	testbed.OK(t, os.WriteFile(c.dir+"/other", nil, 0o600))
	for _, differ := range []func(member int) (string, int){
		func(member int) (string, int) { return []string{"f", "f", "other"}[member], os.O_RDWR },
		func(member int) (string, int) {
			return "f", []int{os.O_RDWR | os.O_TRUNC, os.O_RDWR, os.O_RDWR}[member]
		},
	} {
		wantEach(t, testbed.Together(3, func(member int) error {
			name, flag := differ(member)
			return testbed.Err(c.groups[member].Open(c.clients[member], name, flag, 0, collective.Options{}))
		}), syscall.EINVAL)
	}
	wantEach(t, c.tryOpen(os.O_RDONLY, collective.Options{}), nil)
	wantEach(t, c.try(func(_ int, f *collective.File) error { return f.WriteAll() }), syscall.EBADF)
	c.all(closeFile)
	testbed.Holds(t, c.path(), []byte("kept"))
}

func TestSyncShowsWhatOthersHaveStored(t *testing.T) {
	c := newCluster(t, 3, 3, caches(16, 512))
	testbed.OK(t, os.WriteFile(c.path(), testbed.Noise(1, 3000), 0o600))
	c.open(collective.Options{})
	for seed, size := range []int{3000, 5000, 1000} {
		want, got := testbed.Noise(uint64(seed+1), size), make([]byte, 6000)
		testbed.OK(t, os.WriteFile(c.path(), want, 0o600))
		c.all(syncFile)
		n, _ := c.files[1].ReadAt(got, 0)
		testbed.Same(t, "the read", got[:n], want)
	}
	c.all(closeFile)
}

func TestReadsPrefetchAlongTheAssignmentOnly(t *testing.T) {
	const members, blocks = 4, 64
	c, want := newCluster(t, members, 2, caches(256, 4096)), testbed.Noise(4, blocks*4096)
	testbed.OK(t, os.WriteFile(c.path(), want, 0o600))
	c.open(collective.Options{})
	got := make([]byte, len(want))
	for at := 0; at < len(want); at += 4096 {
		testbed.OK(t, testbed.Err(c.files[0].ReadAt(got[at:at+4096], int64(at))))
	}
	testbed.Same(t, "the read", got, want)
	for member, cl := range c.clients {
		if s := cl.Stats(); s.Admitted != blocks/members || s.PrefetchesUsed != blocks/members-1 {
			t.Errorf("member %d: %+v", member, s)
		}
	}
	for pset, node := range c.nodes {
		if s := node.Status().Cache; s.Admitted != blocks/2 || s.Prefetches == 0 {
			t.Errorf("pset %d: %+v", pset, s)
		}
	}
	c.all(closeFile)
}

func TestOtherCallsCannotUpsetASyncOrATruncation(t *testing.T) {
	for name, placement := range placements {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 2, 2, hoarding()).open(collective.Options{Placement: placement})
			for round := range uint64(40) {
				want := testbed.Noise(round, 3*page)
				c.write(0, want)
				var busy sync.WaitGroup
				var done atomic.Bool
				busy.Go(func() { // which asks for the size, and makes pages migrate
					for i := 0; !done.Load(); i++ {
						_, _ = c.files[i/2%2].ReadAt(make([]byte, 4*page), 0)
					}
				})
				c.all(syncFile)
				testbed.Holds(t, c.path(), want)
				c.all(func(_ int, f *collective.File) error { return f.Truncate(10) })
				done.Store(true)
				if busy.Wait(); testbed.Must(c.files[1].Size()) != 10 {
					t.Fatal("the old size is back")
				}
			}
			c.all(closeFile)
		})
	}
}

func TestAGroupDoesNotCloseBehind(t *testing.T) {
	c, want := newCluster(t, 2, 1, hoarding()), testbed.Noise(1, 100*page)
	for member := range c.clients {
		c.clients[member] = testbed.Must(client.Dial(t.Context(), c.nodes[0].Addr(), client.WithKey(testbed.Key), client.WithCacheConfig(*hoarding()), client.WithCloseBehind()))
		defer c.clients[member].Close()
	}
	c.open(collective.Options{}).write(0, want)
	c.all(closeFile)
	testbed.Holds(t, c.path(), want)
}
