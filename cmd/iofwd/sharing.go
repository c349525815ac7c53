package main

import (
	"cmp"
	"fmt"

	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/internal/home"
	"github.com/iofwd/iofwd/internal/metrics"
)

func describeSharing(s *home.Stats) string {
	return fmt.Sprintf("%d claims, home of %d shared files; %d grants, %d recalls, %d relayed calls", s.Claims, s.SharedFiles, s.Grants, s.Recalls, s.Relayed)
}

// printSharing prints nothing for a daemon that works alone, or is too old to say.
func printSharing(row func(name, format string, args ...any), s *home.Stats) {
	if s == nil {
		return
	}
	row("sharing", "%s", describeSharing(s))
	if s.WithoutHomes != "" {
		row("", "without homes, so ranks' writes are synced one by one: %s", cli.Printable(s.WithoutHomes))
	}
}

func sampleSharing(sample metrics.Sample, stats *home.Stats) {
	s := cmp.Or(stats, new(home.Stats))
	sample("sharing_homes", "1 while shared files have homes, and 0 while ranks' writes are synced one by one.", oneIf(stats != nil && s.WithoutHomes == ""))
	sample("sharing_claims", "Claims that this node's clients have on files that ranks use.", float64(s.Claims))
	sample("sharing_files", "Shared files that this node serves as their home.", float64(s.SharedFiles))
	sample("sharing_grants_total", "Claims that have been granted.", float64(s.Grants))
	sample("sharing_recalls_total", "Grants that have been recalled.", float64(s.Recalls))
	sample("sharing_relayed_calls_total", "Calls that were passed on to a file's home on another node.", float64(s.Relayed))
}
