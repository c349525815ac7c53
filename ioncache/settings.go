package ioncache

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
	// shortGrowth limits one write-back of a growing file to a quarter of the cache.
	shortGrowth bool
	// fetchParts lets a miss fetch only the part of a block around the read.
	fetchParts bool
}

func settingsOf(cfg Config) settings {
	if !cfg.Retain {
		return settings{overBackEnd: true}
	}
	return settings{
		keepUntilStable: true, finishResizes: true,
		packScattered: true, sendPassed: true, shortGrowth: true, fetchParts: true,
	}
}
