package main

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/internal/fskind"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/member"
	"github.com/iofwd/iofwd/internal/metrics"
)

// stateDir returns the path that --state stands for, or "" for none.
func stateDir(state, root string) (string, error) {
	switch state {
	case "none":
		return "", nil
	case "":
		return filepath.Abs(filepath.Join(root, member.DefaultDir))
	}
	dir, err := filepath.Abs(state)
	if err != nil {
		return "", fmt.Errorf("--state: %w", err)
	}
	if info, err := os.Stat(filepath.Dir(dir)); err != nil || !info.IsDir() {
		return "", fmt.Errorf("--state %s: there is no directory %s to make it in", state, filepath.Dir(dir))
	}
	if fskind.Within(resolved(root), resolved(dir)) {
		return "", fmt.Errorf("--state %s holds the exported directory: name a directory of its own, or none", state)
	}
	return dir, nil
}

// resolved returns a path without symbolic links, if it exists.
func resolved(path string) string {
	path, _ = filepath.Abs(path)
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	}
	return path
}

func checkAdvertised(address string) error {
	if address == "" {
		return nil
	}
	if err := forward.CheckAddress(address); err != nil {
		return fmt.Errorf("--advertise: %w", err)
	}
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = strings.Trim(address, "[]"), forward.DefaultPort
	}
	if host == "" || net.ParseIP(host).IsUnspecified() || strings.Trim(port, "0") == "" {
		return fmt.Errorf("--advertise %s: other I/O nodes cannot dial that; give this machine's name or address, and its port", address)
	}
	return nil
}

// printMembership prints nothing for a daemon that is too old to say.
func printMembership(row func(name, format string, args ...any), m *ion.Membership) {
	switch {
	case m == nil:
		return
	case m.Alone != "":
		row("members", "none; the node works alone: %s", cli.Printable(m.Alone))
		return
	case m.Self == "":
		row("members", "%d in epoch %d; this node is joining", m.Count, m.Epoch)
	default:
		row("members", "%d in epoch %d", m.Count, m.Epoch)
	}
	if m.Trouble != "" {
		row("", "%s", cli.Printable(m.Trouble))
	}
	for _, one := range m.Members {
		line := one.Address
		if one.ID == m.Self {
			line += " (this node)"
		}
		if one.Objection != "" {
			line += ", objects to homes: " + one.Objection
		}
		row("", "%s", cli.Printable(line))
	}
	if more := m.Count - len(m.Members); more > 0 {
		row("", "and %d more", more)
	}
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}

func sampleMembership(sample metrics.Sample, m *ion.Membership) {
	sample("member", "1 while this node holds its place among the members, and 0 while it is alone or joining.", oneIf(m.Self != ""))
	sample("members", "I/O nodes in the latest epoch that this node knows.", float64(m.Count))
	sample("membership_epoch", "The number of that epoch.", float64(m.Epoch))
}
