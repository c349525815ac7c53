package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/testbed"
	"github.com/iofwd/iofwd/zoidfs"
)

const (
	soakWriters = 8
	soakSize    = 3 << 20 // of a writer's own files, at most
	soakRecord  = 1000    // of the shared file, in which each writer has every eighth
)

// A soaker changes files of its own and its records of a shared one, and keeps a
// model of them.
type soaker struct {
	t      *testing.T
	id     int
	root   string
	client *client.Client
	rng    *rand.Rand
	files  map[string]*soakFile
	shared *client.File
	model  []byte // of the shared file; writers touch different bytes
	steps  int
}

type soakFile struct {
	*client.File
	data []byte
}

func (f *soakFile) resize(size int) {
	f.data = append(f.data[:min(size, len(f.data))], make([]byte, max(size-len(f.data), 0))...)
}

func (f *soakFile) part(offset, length int) []byte {
	return f.data[min(offset, len(f.data)):min(offset+length, len(f.data))]
}

func (f *soakFile) checkHole(offset int) error {
	found, err := f.Seek(int64(offset), client.SeekData)
	if errors.Is(err, syscall.ENXIO) {
		found, err = int64(max(offset, len(f.data))), nil
	}
	if err == nil && len(bytes.Trim(f.part(offset, int(found)-offset), "\x00")) > 0 {
		return fmt.Errorf("%s has data between %d and %d, where it shows a hole", f.Name(), offset, found)
	}
	return err
}

func (s *soaker) copyInto(f *soakFile, offset, length int) error {
	src, from := s.files[s.name()], s.rng.IntN(soakSize)
	if src == nil || src == f || from >= len(src.data) {
		return nil
	}
	p := src.part(from, length)
	f.resize(max(len(f.data), offset+len(p)))
	copy(f.data[offset:], p)
	return testbed.Err(f.CopyFrom(src.File, client.Extent{Offset: int64(from), Length: int64(length)}, int64(offset)))
}

func (s *soaker) name() string { return fmt.Sprintf("w%d/%d", s.id, s.rng.IntN(3)) }

func (s *soaker) stored(name string, f *soakFile) error {
	if got, err := os.ReadFile(s.root + "/" + name); err != nil || !bytes.Equal(got, f.data) {
		return errors.Join(fmt.Errorf("%s differs from the model on the back end (%d bytes, want %d)", name, len(got), len(f.data)), err)
	}
	return nil
}

func (s *soaker) step() (err error) {
	ctx, name := s.t.Context(), s.name()
	f := s.files[name]
	if f == nil {
		f = new(soakFile)
		s.files[name] = f
		f.File, err = s.client.OpenFile(ctx, name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o644)
		return err
	}
	offset, length := s.rng.IntN(soakSize), 1+s.rng.IntN(1<<s.rng.IntN(20))
	switch n := s.rng.IntN(100); {
	case n < 1:
		clear(f.part(offset, length))
		return f.Allocate(client.Extent{Offset: int64(offset), Length: int64(length)}, zoidfs.KeepSize|zoidfs.PunchHole)
	case n < 2:
		f.resize(max(len(f.data), offset+length))
		return f.Allocate(client.Extent{Offset: int64(offset), Length: int64(length)}, 0)
	case n < 3:
		return s.copyInto(f, offset, length)
	case n < 4:
		return f.checkHole(offset)
	case n < 55:
		p := testbed.Noise(s.rng.Uint64(), length)
		f.resize(max(len(f.data), offset+length))
		copy(f.data[offset:], p)
		return testbed.Err(f.WriteAt(p, int64(offset)))
	case n < 70:
		offset = (s.rng.IntN(len(s.model)/soakRecord/soakWriters)*soakWriters + s.id) * soakRecord
		p := testbed.Noise(s.rng.Uint64(), soakRecord)
		copy(s.model[offset:], p)
		return testbed.Err(s.shared.WriteAt(p, int64(offset)))
	case n < 82:
		p := make([]byte, length)
		n, err := f.ReadAt(p, int64(offset))
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if !bytes.Equal(p[:n], f.part(offset, length)) {
			return fmt.Errorf("%s reads wrong at %d", name, offset)
		}
		return nil
	case n < 90:
		f.resize(offset)
		return f.Truncate(int64(offset))
	case n < 96:
		to := s.name()
		err = s.client.Rename(ctx, name, to)
		delete(s.files, name)
		if replaced := s.files[to]; replaced != nil {
			err = errors.Join(err, replaced.Close())
		}
		s.files[to] = f
		return err
	case n < 98:
		return errors.Join(f.Sync(), s.stored(name, f))
	}
	if err := errors.Join(f.Close(), s.stored(name, f)); err != nil {
		return err
	}
	f.File, err = s.client.OpenFile(ctx, name, os.O_RDWR, 0)
	return err
}

func (s *soaker) run(stop *atomic.Bool) error {
	for ; !stop.Load(); s.steps++ {
		if err := s.step(); err != nil {
			stop.Store(true)
			return fmt.Errorf("writer %d, step %d: %w", s.id, s.steps, err)
		}
	}
	err := s.shared.Close()
	for name, f := range s.files {
		err = errors.Join(err, f.Close(), s.stored(name, f))
	}
	if left, _ := os.ReadDir(fmt.Sprint(s.root, "/w", s.id)); len(left) != len(s.files) {
		err = errors.Join(err, fmt.Errorf("writer %d has %d files, but the back end %v", s.id, len(s.files), left))
	}
	return err
}

func TestNoWriteIsLostWhenNodesAreKilled(t *testing.T) {
	kills := 20
	if *full {
		kills = 200
	}
	root, rng := t.TempDir(), rand.New(rand.NewPCG(*seed, 0))
	nodes := []*daemon{serve(t, root, "--lease=400ms", "--block=256K"), serve(t, root, "--lease=400ms", "--policy=plain", "--cache=64M")}
	model := make([]byte, 500*soakWriters*soakRecord)
	testbed.OK(t, os.WriteFile(root+"/shared", model, 0o644))
	var (
		writers []*soaker
		group   errgroup.Group
		stop    atomic.Bool
	)
	for id := range soakWriters {
		s := &soaker{t: t, id: id, root: root, rng: rand.New(rand.NewPCG(*seed, uint64(1+id))), files: map[string]*soakFile{}, model: model}
		s.client = dial(t, nodes[0].addr+","+nodes[1].addr, client.WithCache(1<<(20+id%4)))
		testbed.OK(t, s.client.Mkdir(t.Context(), fmt.Sprint("w", id), 0o755))
		s.shared = testbed.Must(s.client.OpenFile(t.Context(), "shared", os.O_WRONLY, 0))
		writers = append(writers, s)
		group.Go(func() error { return s.run(&stop) })
	}

	killed, failovers := 0, 0
	for ; killed < kills && !stop.Load(); killed++ {
		// The victim is a node that has writers, besides the client that asks.
		testbed.Eventually(t, "a node is in use", func() bool {
			rng.Shuffle(2, func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
			return !nodes[0].ended() && nodes[0].status().Server.Connections > 1
		})
		if nodes[1].ended() {
			nodes[1].start()
		}
		time.Sleep(time.Duration(rng.IntN(200)) * time.Millisecond)
		if nodes[0].kill(); rng.IntN(3) == 0 {
			failovers++
		} else {
			nodes[0].start()
		}
	}
	stop.Store(true)
	if err := group.Wait(); err != nil {
		t.Fatalf("seed %d, after %d kills: %v", *seed, killed, err)
	}
	testbed.Holds(t, root+"/shared", model)

	var steps, replayed int
	for _, s := range writers {
		steps, replayed = steps+s.steps, replayed+int(s.client.Stats().Replayed)
	}
	t.Logf("%d kills, %d without a restart; %d steps; %d MiB sent again", killed, failovers, steps, replayed>>20)
	if replayed == 0 {
		t.Error("no kill cost a byte, so the test showed nothing")
	}
}
