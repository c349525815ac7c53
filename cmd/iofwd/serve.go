package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/keyfile"
	"github.com/iofwd/iofwd/internal/metrics"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/pvfs"
)

const (
	minBlock = 4 << 10

	// The heap is mostly payload in flight, since the cache is not on it, and by
	// default garbage could double that. So the collector runs sooner, and
	// harder still near heapLimit.
	gcPercent, heapLimit = 40, 192 << 20
)

type serveFlags struct {
	root, listen, keyFile          string
	state, advertise               string
	cache, block, stripe           cli.Size
	high, low                      cli.Share
	policy                         string
	emulate                        cli.Emulation
	metrics                        string
	direct, readOnly, noRootSquash bool
	workers, connections           int
	lease                          cli.Duration
}

func serveCommand() *cobra.Command {
	f := serveFlags{cache: 512 << 20, block: 1 << 20, high: cli.Percent(50), low: cli.Percent(25), lease: cli.Duration(forward.DefaultLease)}
	cmd := &cobra.Command{
		Use:   "serve --root DIR",
		Short: "Serve a directory to compute nodes",
		Long: "Serve a directory to compute nodes, in the foreground. On SIGTERM or SIGINT the\n" +
			"daemon stores all that is cached, and its exit status says whether that worked. It\n" +
			"does not end while the back end refuses mirrored bytes; see iofwd giveup.\n\n" +
			"Run as root, it makes each call as the caller. Run as any other user, it serves that user alone.",
		Example: "  iofwd serve --root /scratch --listen 0.0.0.0:7600 --cache 16G",
		Args:    cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			cluster, err := cli.Configure(cmd, []string{"serve"})
			if err == nil {
				err = cluster.Default("listen", cluster.AddressOf(cluster.Host))
			}
			if err != nil {
				return err
			}
			cfg, err := f.config(cmd.Flags().Changed("low"))
			if err != nil {
				return err
			}
			return f.serve(cfg)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.root, "root", "", "the `DIR` to export")
	flags.StringVar(&f.listen, "listen", "127.0.0.1:"+forward.DefaultPort, "`HOST:PORT` or unix:PATH; 0.0.0.0 is every interface")
	cli.KeyFlag(flags, &f.keyFile)
	flags.StringVar(&f.state, "state", "", "the `DIR` in which I/O nodes find each other, or none to work alone (default ROOT/.iofwd)")
	flags.StringVar(&f.advertise, "advertise", "", "`HOST:PORT` at which other I/O nodes reach this one (default: --listen, with this host's name for 0.0.0.0)")
	flags.BoolVar(&f.readOnly, "read-only", false, "refuse every change")
	flags.BoolVar(&f.noRootSquash, "no-root-squash", false, "let a client's root be root, not nobody")
	flags.StringVar(&f.metrics, "metrics", "", "`HOST:PORT` at which to serve /metrics and /healthz")
	flags.Var(&f.cache, "cache", "memory for the cache; 0 is plain forwarding")
	flags.Var(&f.block, "block", "size of a cache block")
	flags.Var(&f.high, "high", "write-back starts when this much of the cache is dirty")
	flags.Var(&f.low, "low", "and stops at this much; if not given, at half of --high")
	flags.StringVar(&f.policy, "policy", "full", "`NAME` of the cache policy: full, or plain (watermarks only, prefetch depth 1)")
	flags.Var(&f.stripe, "stripe", "stripe size of the back end; 0 asks the file system")
	flags.BoolVar(&f.direct, "direct", false, "bypass this machine's page cache (O_DIRECT)")
	flags.Var(&f.emulate, "emulate", "slow the back end down to bgp or lustre, or to a variation such as "+cli.EmulationExample)
	flags.IntVar(&f.workers, "workers", forward.DefaultWorkers, "how many calls may wait for the back end at once")
	flags.IntVar(&f.connections, "max-connections", forward.DefaultMaxConns, "how many clients may be connected")
	flags.Var(&f.lease, "lease", "how long a silent client's writes are kept, and so how long failing over takes")
	return cmd
}

func (f *serveFlags) config(lowGiven bool) (cfg ion.Config, err error) {
	switch {
	case f.root == "":
		return cfg, errors.New("no directory to export is given: use --root DIR")
	case f.workers < 1 || f.connections < 1 || f.lease == 0:
		return cfg, errors.New("--workers, --max-connections and --lease must be more than 0")
	case f.block < minBlock || f.block > ioncache.MaxBlock:
		return cfg, fmt.Errorf("--block must be from %v to %v, not %v", cli.Size(minBlock), cli.Size(ioncache.MaxBlock), f.block)
	case f.policy != "full" && f.policy != "plain":
		return cfg, fmt.Errorf("--policy must be full or plain, not %q", f.policy)
	}
	cfg = ion.Config{
		Root: f.root, Users: true, NoRootSquash: f.noRootSquash, ReadOnly: f.readOnly, Advertise: f.advertise,
		Backend: pvfs.Options{Direct: f.direct, Stripe: int64(f.stripe)},
		Server:  forward.ServerOptions{Address: f.listen, Workers: f.workers, MaxConns: f.connections, Lease: time.Duration(f.lease)},
	}
	cfg.State, err = stateDir(f.state, f.root)
	if err = cmp.Or(err, checkAdvertised(f.advertise)); err != nil {
		return cfg, err
	}
	if f.emulate != "" {
		model, err := pvfs.ParseModel(string(f.emulate))
		if err != nil {
			return cfg, fmt.Errorf("--emulate: %w", err)
		}
		cfg.Emulator = pvfs.NewEmulator(model)
	}
	if f.cache > 0 {
		cfg.Cache, err = f.cacheConfig(lowGiven)
	}
	return cfg, err
}

func (f *serveFlags) cacheConfig(lowGiven bool) (*ioncache.Config, error) {
	high, low := f.high.Of(f.cache), f.low.Of(f.cache)
	if !lowGiven {
		low = high / 2
	}
	switch {
	case f.cache < ioncache.MinBlocks*f.block:
		return nil, fmt.Errorf("--cache %v is too small: it must hold at least %d blocks of %v (--block), or be 0", f.cache, ioncache.MinBlocks, f.block)
	case high == 0 || high > f.cache:
		return nil, fmt.Errorf("the high watermark (--high %v) must be more than 0 and no more than the cache of %v", &f.high, f.cache)
	case low >= high:
		return nil, fmt.Errorf("the low watermark (--low %v) must be below the high one (--high %v)", &f.low, &f.high)
	}
	cfg := ioncache.DefaultConfig(int64(f.cache), int64(f.block))
	cfg.Marks.High = max(int(high/f.block), 1)
	cfg.Marks.Low = min(int(low/f.block), cfg.Marks.High-1)
	cfg.Reserve = true
	if f.policy == "plain" {
		cfg = cfg.Plain()
	}
	return &cfg, cli.CheckMemory(f.cache)
}

func (f *serveFlags) serve(cfg ion.Config) error {
	signals := cli.StopSignals()
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetGCPercent(gcPercent)
		cli.PadHeap()
		limit := int64(heapLimit + cli.HeapPadding)
		if cfg.Cache != nil {
			limit += int64(cfg.Cache.Marks.Capacity) << 12 // for the blocks' bookkeeping
		}
		debug.SetMemoryLimit(limit)
	}

	key, created, err := keyfile.LoadOrCreate(f.keyFile)
	if err != nil {
		return err
	}
	syscall.Umask(0) // clients apply their own
	log := cli.Logger()
	cfg.Server.Key, cfg.Server.Logger = key, log
	monitor, err := metrics.Listen(f.metrics)
	if err != nil {
		return err
	}
	cfg.Server.Observe, cfg.ObserveBackend = monitor.Observer("call", "clients' calls"), monitor.Observer("backend", "requests to the back end")
	node, err := ion.Start(cfg)
	if err != nil {
		return err
	}
	if created {
		path, _ := keyfile.Path(f.keyFile) // it has just been used
		log.Info("created a key; clients need the same", "file", path)
	}
	status := node.Status()
	monitor.Serve(func(sample metrics.Sample) { sampleNode(sample, node.Status()) }, node.Health)
	log.Info("serving", "root", status.Root, "address", status.Address, "cache", describeCache(status.Cache), "stripe", cli.Size(status.Stripe),
		"users", f.describeUsers(), "metrics", monitor.Addr())
	cli.SpareThreads()
	cli.Ready()

	// A supervisor may well signal twice, so that is no reason to give up.
	log.Info("draining", "signal", <-signals)
	cli.Stopping()
	if err := node.Shutdown(context.Background()); err != nil {
		return fmt.Errorf("not everything could be stored: %w", err)
	}
	log.Info("stopped; everything is stored")
	return nil
}

func (f *serveFlags) describeUsers() string {
	switch {
	case os.Geteuid() != 0:
		return fmt.Sprint("only ", os.Geteuid())
	case f.noRootSquash:
		return "all, and root as root"
	}
	return "all, and root as nobody (see --no-root-squash)"
}

func sampleNode(sample metrics.Sample, s ion.Status) {
	metrics.Cache(sample, s.Cache)
	sampleMembership(sample, s.Membership)
	sampleSharing(sample, s.Sharing)
	sampleMirrors(sample, s.Mirrors)
	sample("connections", "Clients that are connected.", float64(s.Server.Connections))
	sample("sessions", "Clients whose leases are running.", float64(s.Server.Sessions))
	sample("refused_connections_total", "Connections that were turned away or cut off.", float64(s.Server.Refused))
	sample("repeated_requests_total", "Requests that came again, and were answered from memory.", float64(s.Server.Repeats))
	sample("read_bytes_total", "Bytes that clients have read.", float64(s.Server.BytesRead))
	sample("written_bytes_total", "Bytes that clients have written.", float64(s.Server.BytesWritten))
	sample("shared_calls_total", "Calls that got the answer to an equal one, and so did not reach the back end.", float64(s.SharedCalls))
	sample("static_hits_total", "Calls of static mounts that were answered from memory.", float64(s.Static.Hits))
	sample("static_misses_total", "Calls of static mounts that reached the back end.", float64(s.Static.Misses))
	sample("static_bytes", "Memory that holds names and attributes for static mounts.", float64(s.Static.Bytes))
}
