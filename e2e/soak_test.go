package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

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
	testbed.FileModel
}

func (s *soaker) copyInto(f *soakFile, offset, length int) error {
	src, from := s.files[s.name()], s.rng.IntN(soakSize)
	if src == nil || src == f || from >= len(src.Data) {
		return nil
	}
	p := src.Part(from, length)
	f.Store(offset, p)
	return testbed.Err(f.CopyFrom(src.File, client.Extent{Offset: int64(from), Length: int64(length)}, int64(offset)))
}

// replaceByTemp writes a file that has no name, and then puts it in place of another.
func (s *soaker) replaceByTemp(name string, data []byte) error {
	temp, err := s.client.OpenFile(s.t.Context(), fmt.Sprint("w", s.id), os.O_RDWR|unix.O_TMPFILE, 0o644)
	if err != nil {
		return err
	}
	old := s.files[name]
	s.files[name] = &soakFile{temp, testbed.FileModel{Data: data}}
	return errors.Join(testbed.Err(temp.Write(data)), old.Close(), s.client.Remove(s.t.Context(), name), temp.Link(name))
}

func (s *soaker) name() string { return fmt.Sprintf("w%d/%d", s.id, s.rng.IntN(3)) }

func (s *soaker) stored(name string, f *soakFile) error {
	if got, err := os.ReadFile(s.root + "/" + name); err != nil || !bytes.Equal(got, f.Data) {
		return errors.Join(fmt.Errorf("%s differs from the model on the back end (%d bytes, want %d)", name, len(got), len(f.Data)), err)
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
		clear(f.Part(offset, length))
		return f.Allocate(client.Extent{Offset: int64(offset), Length: int64(length)}, zoidfs.KeepSize|zoidfs.PunchHole)
	case n < 2:
		f.Resize(max(len(f.Data), offset+length))
		return f.Allocate(client.Extent{Offset: int64(offset), Length: int64(length)}, 0)
	case n < 3:
		return s.copyInto(f, offset, length)
	case n < 4:
		return f.CheckHole(f, offset)
	case n < 5:
		return f.Label(ctx, s.client, name, testbed.Noise(s.rng.Uint64(), length%8))
	case n < 6:
		return errors.Join(s.client.Mknod(ctx, name+".fifo", os.ModeNamedPipe|0o600), s.client.Remove(ctx, name+".fifo"))
	case n < 7:
		return s.replaceByTemp(name, testbed.Noise(s.rng.Uint64(), length))
	case n < 9:
		other := s.name()
		if s.files[other] == nil {
			return nil
		}
		s.files[name], s.files[other] = s.files[other], f
		return s.client.Exchange(ctx, name, other)
	case n < 55:
		p := testbed.Noise(s.rng.Uint64(), length)
		f.Store(offset, p)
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
		if !bytes.Equal(p[:n], f.Part(offset, length)) {
			return fmt.Errorf("%s reads wrong at %d", name, offset)
		}
		return nil
	case n < 90:
		f.Resize(offset)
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
