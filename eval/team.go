package eval

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/internal/group"
)

// A Team says where the compute nodes of a job run. By default they are all in this
// process, and talk over loopback.
type Team struct {
	// Spawn, if set, returns the command of one more node on this machine. It must
	// call Follow, with the key that is in the file.
	Spawn func(member collective.Config, keyFile string) *exec.Cmd

	// Launched, if it has a size, is the group that mpirun or srun has started. This
	// process is member 0, and the others call Follow.
	Launched collective.Config

	// Own, if set, has the I/O nodes of this launched node: its pset's, then those to fail over to.
	// By default the nodes are divided evenly among the cluster's.
	Own []string
}

// A crew is a Team at work, as its member 0 sees it.
type crew struct {
	group     *group.Group
	key       []byte
	own       []string
	orders    int64
	followers errgroup.Group
	dismiss   context.CancelCauseFunc
	keyDir    string
}

// maxWarmed is the largest group whose members all connect before anything is timed.
const maxWarmed = 256

func (t Team) check(cluster *Cluster, nodes int) error {
	switch {
	case t.Launched.Size > 0 && cluster.embedded():
		return errors.New("under mpirun or srun a job needs running I/O nodes: give --ion")
	case t.Launched.Size == 0 && t.Spawn == nil:
		return checkDescriptors(nodes)
	}
	return nil
}

// run has a crew for the length of measure.
func (t Team) run(ctx context.Context, cluster Cluster, nodes int, measure func(Cluster, *crew) ([]Result, error)) ([]Result, error) {
	if cluster.embedded() {
		cluster.Key = []byte(rand.Text())
	}
	crew, err := t.assemble(ctx, nodes, cluster.Key)
	if err != nil {
		return nil, err
	}
	results, err := measure(cluster, crew)
	return results, crew.disband(err)
}

func (t Team) assemble(ctx context.Context, nodes int, key []byte) (_ *crew, err error) {
	c := &crew{key: key, own: t.Own}
	ctx, c.dismiss = context.WithCancelCause(ctx)
	defer func() {
		if err != nil {
			err = c.disband(err)
		}
	}()
	if cfg := t.Launched; cfg.Size > 0 {
		cfg.Key = key
		c.group, err = join(ctx, cfg, nil)
		return c, err
	}
	follow := func(cfg collective.Config) error { return Team{Launched: cfg}.Follow(ctx) }
	if t.Spawn != nil {
		if c.keyDir, err = os.MkdirTemp("", "iofwd-key-"); err != nil {
			return nil, err
		}
		keyFile := filepath.Join(c.keyDir, "key")
		if err := os.WriteFile(keyFile, key, 0o600); err != nil {
			return nil, err
		}
		follow = func(cfg collective.Config) error { return runProcess(ctx, t.Spawn(cfg, keyFile)) }
	}
	c.group, err = join(ctx, collective.Config{Rendezvous: "127.0.0.1:0", Size: nodes, Key: key}, func(address string) {
		for rank := 1; rank < nodes; rank++ {
			c.followers.Go(func() error {
				err := follow(collective.Config{Rendezvous: address, Rank: rank, Size: nodes, Key: key})
				if err != nil { // the group has a moment to give a better reason
					err = fmt.Errorf("node %d: %w", rank, err)
					time.AfterFunc(time.Second, func() { c.dismiss(err) })
				}
				return err
			})
		}
	})
	return c, err
}

// runProcess makes sure that the process outlives neither ctx nor this one.
func runProcess(ctx context.Context, cmd *exec.Cmd) error {
	var said tail
	cmd.Stderr, cmd.SysProcAttr = &said, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	if err := cmd.Start(); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Kill() })()
	if err := cmd.Wait(); err != nil {
		return fmt.Errorf("%w: %s", err, said)
	}
	return nil
}

// A tail keeps the last of what is written to it.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	*t = append(*t, p...)
	*t = (*t)[max(len(*t)-1000, 0):]
	return len(p), nil
}

// join also connects every pair, as starting an MPI program would, so that the first
// variant does not pay for the others.
func join(ctx context.Context, cfg collective.Config, listening func(address string)) (*group.Group, error) {
	g, err := group.JoinAnywhere(ctx, group.Config(cfg), listening)
	if err == nil && g.Size() <= maxWarmed {
		if err = g.Connect(); err != nil {
			return nil, errors.Join(err, g.Leave())
		}
	}
	return g, err
}

// command has all nodes carry out an order. Without one it lets them go.
func (c *crew) command(o *order) (tally, error) {
	text, err := json.Marshal(o)
	if err != nil {
		return tally{}, err
	}
	c.orders++
	err = group.Each(c.group.Others(), func(rank int) error { return c.group.Main().Post(rank, c.orders, group.Letter{Data: text}) })
	if err != nil || o == nil {
		return tally{}, err
	}
	return o.obey(c.group, c.key, c.own)
}

// disband ends the crew, after a failure if there is one, and returns the first.
func (c *crew) disband(failure error) error {
	if g := c.group; g != nil {
		if failure == nil {
			_, failure = c.command(nil)
		}
		failure = finish(g, failure)
	}
	if failure != nil {
		c.dismiss(failure)
	}
	failure = cmp.Or(failure, c.followers.Wait())
	c.dismiss(nil)
	if c.keyDir != "" {
		failure = cmp.Or(failure, os.RemoveAll(c.keyDir))
	}
	return failure
}

func finish(g *group.Group, failure error) error {
	if failure != nil {
		g.Abort(failure)
	}
	return cmp.Or(failure, (*collective.Group)(g).Close())
}

// Follow makes this process a compute node, other than 0, of the job that member 0
// runs. Launched must have the key. It returns when the job has ended.
func (t Team) Follow(ctx context.Context) error {
	g, err := join(ctx, t.Launched, nil)
	if err != nil {
		return err
	}
	for number := int64(1); ; number++ {
		var o *order
		letter, err := g.Main().Await(0, number)
		if err == nil {
			err = json.Unmarshal(letter.Data, &o)
		}
		if err == nil && o != nil {
			_, err = o.obey(g, t.Launched.Key, t.Own)
		}
		if err != nil || o == nil {
			return finish(g, err)
		}
	}
}
