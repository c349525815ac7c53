// Package config reads the cluster's configuration file, which docs/configuration.md describes.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/iofwd/iofwd/forward"
)

const (
	version = "1"
	maxFile = 4 << 20

	// SystemPath is the file for those who have none of their own.
	SystemPath = "/etc/iofwd/config.toml"
)

var clientKeys = []string{"key", "cache", "timeout", "close", "group-listen", "group-timeout", "hints", "mpicc", "library"}

// sections has the flags that each table may set. Both programs know them all, so that either finds
// every misspelling.
var sections = map[string][]string{
	"serve": {
		"root", "listen", "key", "cache", "block", "high", "low", "policy", "stripe", "direct", "emulate", "workers",
		"max-connections", "lease", "read-only", "no-root-squash", "metrics", "state", "advertise",
	},
	"client": clientKeys,
	"mount":  append([]string{"allow-other", "strict", "attr-cache", "static", "metrics"}, clientKeys[:6]...),
}

// A Setting is the value of a flag.
type Setting struct {
	Value string
	Line  int
}

// A File is a cluster's configuration.
type File struct {
	Path     string
	settings map[string]Setting // by table and flag
	psets    []*pset
	hosts    map[string]*pset
}

type pset struct {
	line      int
	name, ion string
	nodes     int
	failover  []string // nil for the default
}

func (p *pset) String() string {
	if p.name != "" {
		return fmt.Sprintf("pset %q (line %d)", p.name, p.line)
	}
	return fmt.Sprintf("the pset of line %d", p.line)
}

// Load reads the file at path. If that is empty it looks for $IOFWD_CONFIG, the user's file and the
// system's, and without any returns an empty File.
func Load(path string) (*File, error) {
	if path = cmp.Or(path, os.Getenv("IOFWD_CONFIG")); path != "" {
		return read(path)
	}
	candidates := []string{SystemPath}
	if dir, err := os.UserConfigDir(); err == nil {
		candidates = []string{filepath.Join(dir, "iofwd", "config.toml"), SystemPath}
	}
	for _, path := range candidates {
		// A home that cannot be entered, as under sudo, has no file to miss.
		if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, syscall.ENOTDIR) {
			return read(path)
		}
	}
	return new(File), nil
}

func read(path string) (*File, error) {
	file, err := os.Open(path)
	var content []byte
	if err == nil {
		content, err = io.ReadAll(io.LimitReader(file, maxFile+1))
		err = cmp.Or(err, file.Close())
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the configuration: %w", err)
	}
	if len(content) > maxFile {
		return nil, fmt.Errorf("%s is larger than the limit of %d bytes", path, maxFile)
	}
	f := &File{Path: path, settings: map[string]Setting{}, hosts: map[string]*pset{}}
	if err := f.parse(content); err != nil {
		return nil, fmt.Errorf("%s, %w", path, err)
	}
	return f, nil
}

func (f *File) parse(content []byte) error {
	list, err := entries(content)
	if err != nil {
		return err
	}
	for _, e := range list {
		if err := f.add(e); err != nil {
			return lineError{e.line, err}
		}
	}
	for _, p := range f.psets {
		if p.ion == "" || p.nodes == 0 {
			return lineError{p.line, errors.New("a pset needs its nodes and its ion")}
		}
	}
	return nil
}

func (f *File) add(e entry) error {
	table, key, _ := strings.Cut(e.key, ".")
	key = strings.ReplaceAll(key, "_", "-")
	switch {
	case e.key == "pset" && e.header == unstable.ArrayTable:
		f.psets = append(f.psets, &pset{line: e.line})
	case e.header == unstable.Table && sections[e.key] != nil:
	case e.header != unstable.Invalid || table == "pset" && len(f.psets) == 0:
		return fmt.Errorf("unknown table %q (there are: [serve], [client], [mount] and [[pset]])", e.key)
	case e.key == "version":
		if !slices.Equal(e.values, []string{version}) {
			return fmt.Errorf("the file has version %s, but this program reads only version %s", strings.Join(e.values, ","), version)
		}
	case table == "pset":
		return f.addToPset(f.psets[len(f.psets)-1], key, strings.Join(e.values, ","))
	case sections[table] == nil:
		return fmt.Errorf("unknown key %q; settings belong under [serve], [client], [mount] or [[pset]]", e.key)
	case !slices.Contains(sections[table], key):
		return fmt.Errorf("unknown key %q in [%s] (there are: %s)", key, table, strings.Join(sections[table], ", "))
	case f.settings[table+"."+key].Line > 0:
		return fmt.Errorf("%s is set in line %d already", key, f.settings[table+"."+key].Line)
	default:
		f.settings[table+"."+key] = Setting{strings.Join(e.values, ","), e.line}
	}
	return nil
}

func (f *File) addToPset(p *pset, key, value string) error {
	switch key {
	case "name":
		p.name = value
	case "ion":
		if p.ion = value; strings.Contains(value, ",") {
			return errors.New("a pset has one ion; list the others as its failover")
		}
		return forward.CheckAddress(value)
	case "failover":
		p.failover = append([]string{}, strings.Fields(strings.ReplaceAll(value, ",", " "))...)
		for _, address := range p.failover {
			if err := forward.CheckAddress(address); err != nil {
				return err
			}
		}
	case "nodes":
		hosts, err := expand(value, maxHosts-len(f.hosts))
		for _, host := range hosts {
			if other := f.hosts[host]; other != nil && other != p {
				return fmt.Errorf("host %s is in %v already", host, other)
			}
			f.hosts[host] = p
		}
		p.nodes = len(hosts)
		return err
	default:
		return fmt.Errorf("unknown key %q in [[pset]] (there are: name, nodes, ion, failover)", key)
	}
	return nil
}

// Settings returns the flags that some tables set. Later tables win.
func (f *File) Settings(tables ...string) map[string]Setting {
	settings := map[string]Setting{}
	for _, table := range tables {
		for _, key := range sections[table] {
			if s, ok := f.settings[table+"."+key]; ok {
				settings[key] = s
			}
		}
	}
	return settings
}

// Nodes returns the psets' I/O nodes, in the file's order.
func (f *File) Nodes() (addresses []string) {
	for _, p := range f.psets {
		addresses = append(addresses, p.ion)
	}
	return distinct(addresses)
}

func distinct(list []string) []string {
	seen := map[string]bool{}
	return slices.DeleteFunc(list, func(s string) (again bool) {
		again, seen[s] = seen[s], true
		return again
	})
}

func short(host string) string {
	if net.ParseIP(host) == nil {
		host, _, _ = strings.Cut(host, ".")
	}
	return host
}

// sameHost lets either name have a domain that the other lacks.
func sameHost(a, b string) bool { return a == b || short(a) == b || a == short(b) }

// Addresses returns a compute node's I/O nodes: its pset's, and then those to fail over to. Without
// psets it returns none, and no error.
func (f *File) Addresses(host string) ([]string, error) {
	host = strings.ToLower(host)
	p := cmp.Or(f.hosts[host], f.hosts[short(host)])
	if p == nil && len(f.psets) > 0 {
		for _, name := range slices.Sorted(maps.Keys(f.hosts)) {
			if sameHost(name, host) {
				return f.Addresses(name)
			}
		}
		return nil, fmt.Errorf("host %s is in no pset of %s; give --ion, or --host", host, f.Path)
	} else if p == nil {
		return nil, nil
	}
	others := p.failover
	if others == nil { // each begins with the next, so that two lost nodes burden two others
		all := f.Nodes()
		own := slices.Index(all, p.ion)
		others = slices.Concat(all[own:], all[:own])
	}
	return distinct(slices.Concat([]string{p.ion}, others)), nil
}

// AddressOf returns the address under which the file names a host as an I/O node, if it does.
func (f *File) AddressOf(host string) string {
	for _, p := range f.psets {
		for _, address := range slices.Concat([]string{p.ion}, p.failover) {
			name, _, err := net.SplitHostPort(address)
			if err != nil {
				name = address
			}
			if sameHost(strings.ToLower(name), strings.ToLower(host)) {
				return address
			}
		}
	}
	return ""
}

// Host returns the name by which this machine is looked up: the one given, or $IOFWD_HOST, or its own.
func Host(given string) string {
	own, _ := os.Hostname() // without it, it is in no pset
	return cmp.Or(given, os.Getenv("IOFWD_HOST"), own)
}
