package eval

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/eval/internal/baseline"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/ioncache"
	"github.com/iofwd/iofwd/watermark"
)

// A variant is one way to run a job.
type variant struct {
	name     string
	ionCache bool
	slow     bool // it pays the back end's latency for each run of bytes
	optional bool

	// With a cache on the compute node it uses package collective, and else a baseline.
	cache       *ioncache.Config
	options     collective.Options
	independent bool
	method      baseline.Method
}

func jobVariants() []variant {
	writeBack := ioncache.DefaultConfig(client.DefaultCache, 1<<20)
	hoarding, blocks := writeBack, writeBack.Marks.Capacity
	hoarding.Marks, hoarding.Depth = watermark.Policy{Capacity: blocks, High: blocks}, 0 // until it is full or the file is closed
	waiting := collective.Options{Buffer: -1}
	return []variant{
		{name: "independent", method: baseline.Independent, slow: true},
		{name: "sieving", method: baseline.Sieving, slow: true},
		{name: "independent-WB", cache: &writeBack, ionCache: true, independent: true},
		{name: "TP", method: baseline.TwoPhase},
		{name: "TP-aligned", method: baseline.TwoPhaseAligned},
		{name: "VB-original", cache: &hoarding, options: waiting},
		{name: "VB-CNWB", cache: &writeBack},
		{name: "VB-2WB", cache: &writeBack, ionCache: true},
		{name: "cooperative", cache: &writeBack, ionCache: true, options: collective.Options{Placement: collective.FirstTouch}},
		{name: "VB-2WB-wait", cache: &writeBack, ionCache: true, options: waiting, optional: true},
	}
}

// choose returns the variants with the given names, or without any those that are usual.
func choose[V any](all []V, names []string, describe func(V) (name string, optional bool)) (chosen []V, err error) {
	var known []string
	for _, v := range all {
		name, optional := describe(v)
		if known = append(known, name); len(names) == 0 && !optional {
			chosen = append(chosen, v)
		}
	}
	for _, name := range names {
		i := slices.IndexFunc(known, func(k string) bool { return strings.EqualFold(k, strings.TrimSpace(name)) })
		if i < 0 {
			return nil, fmt.Errorf("no variant is named %q (there are: %s)", name, strings.Join(known, ", "))
		}
		chosen = append(chosen, all[i])
	}
	return chosen, nil
}

// A driver is one node's connection to its I/O node, for one variant.
type driver struct {
	variant
	group  *group.Group
	client *client.Client  // with a cache
	remote *forward.Client // without
	tally  *tally          // takes the counters of each file that is closed
}

// A jobFile is read and written with one access for each of the node's ranks.
type jobFile interface {
	Move(writing bool, accesses []collective.Access) error
	Close() error
}

func (v variant) connect(g *group.Group, addresses []string, key []byte, t *tally) (d *driver, err error) {
	d = &driver{variant: v, group: g, tally: t}
	if v.cache == nil {
		d.remote, err = forward.Dial(g.Context(), forward.ClientOptions{Addresses: addresses, Key: key})
	} else {
		d.client, err = client.Dial(g.Context(), strings.Join(addresses, ","), client.WithKey(key), client.WithCacheConfig(*v.cache))
	}
	return d, err
}

func (d *driver) close() error {
	if d.client == nil {
		return d.remote.Close()
	}
	return d.client.Close()
}

func (d *driver) open(name string, flag int) (jobFile, error) {
	if d.client == nil {
		return baseline.Open(d.group, d.remote, name, d.method)
	}
	f, err := (*collective.Group)(d.group).Open(d.client, name, flag, 0o600, d.options)
	return groupFile{f, d}, err
}

func openFlag(writing bool) int {
	if writing {
		return os.O_WRONLY | os.O_CREATE
	}
	return os.O_RDONLY
}

type groupFile struct {
	*collective.File
	driver *driver
}

func (f groupFile) Move(writing bool, accesses []collective.Access) (err error) {
	switch {
	case writing && f.driver.independent:
		return baseline.EachRank(accesses, func(_ int, a collective.Access) error {
			return baseline.EachRun(a, func(p []byte, offset int64) error { return f.Write(collective.Access{Position: offset, Data: p}) })
		})
	case writing:
		return f.WriteAll(accesses...)
	case f.driver.independent:
		return baseline.EachRank(accesses, func(_ int, a collective.Access) error {
			_, err := f.Read(a) // a short one shows as wrong bytes
			return err
		})
	}
	_, err = f.ReadAll(accesses...)
	return err
}

func (f groupFile) Close() error {
	err := f.File.Close()
	s, t := f.Stats(), f.driver.tally
	t.requests, t.locks, t.migrations = t.requests+int64(s.Requests), t.locks+int64(s.Locks), t.migrations+int64(s.Migrations)
	t.lockTime, t.queueTime = t.lockTime+int64(s.LockTime), t.queueTime+int64(s.QueueTime)
	return err
}
