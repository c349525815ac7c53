package ioncache

import (
	"github.com/iofwd/iofwd/prefetch"
	"github.com/iofwd/iofwd/watermark"
)

// settings are the separate things that [Config.Retain] stands for. Only settingsOf looks at Retain.
type settings struct {
	// What the cache promises.

	// keepUntilStable keeps written-back bytes until the level below has made them stable.
	// They are sent again if it loses them, and wait while it is out of reach.
	keepUntilStable bool
	// finishResizes waits for the answer to a resize even if its caller gives up, since a
	// request that has been sent may still take effect.
	finishResizes bool
	// overBackEnd says that the level below is the file system itself. That shows the time
	// of a write-back as the file's mtime for a while, and may have a cache of its own.
	overBackEnd bool

	// What only changes its speed.

	// packScattered fills a write-back of partly dirty blocks with others of the same file.
	packScattered bool
	// sendPassed counts a partly dirty block as full once its writer has moved on.
	sendPassed bool
	// fetchParts lets a miss fetch only the part of a block around the read.
	fetchParts bool

	layout watermark.Layout
	budget prefetch.Budget
}

func settingsOf(cfg Config) settings {
	s := settings{
		layout: watermark.Layout{Block: cfg.Block, Stripe: cfg.Stripe},
		budget: prefetch.Budget{Block: cfg.Block, Capacity: cfg.Marks.Capacity},
	}
	if !cfg.Retain {
		s.overBackEnd = true
		return s
	}
	s.keepUntilStable, s.finishResizes = true, true
	s.packScattered, s.sendPassed, s.fetchParts = true, true, true
	// No block of a write-back is freed before the last has crossed the network.
	s.layout.MaxGrowth = int64(cfg.Marks.Capacity / 4)
	return s
}
