package watermark

// maxReprieves bounds the hot blocks that one eviction passes over.
const maxReprieves = 8

// Spare describes the blocks that could be evicted. They stand in three queues, least
// recently used first.
type Spare struct {
	Clean  int // blocks with only clean bytes
	Hot    int // clean blocks that have been spared once
	Unread int // blocks that were fetched ahead, and have not been used

	Abandoned bool // the reader of the oldest unread block is not coming
	Streaming bool // the oldest clean block was written and never read
}

// A Victim names the block at one end of a queue of [Spare].
type Victim int

// The blocks that [Policy.Evict] chooses from.
const (
	NoVictim Victim = iota
	OldestClean
	OldestHot
	OldestUnread
	NewestUnread
)

// Evict chooses the block to give up. With demand a caller waits for it; otherwise it is
// for a prefetch, which does not displace another. Before Evict takes the oldest clean or hot
// block it may call reprieve. If that block is often read, reprieve moves it to the end of the
// hot queue and returns true.
func (p Policy) Evict(s Spare, demand bool, reprieve func(Victim) bool) Victim {
	switch {
	case s.Abandoned:
		return OldestUnread
	case s.Streaming:
		return OldestClean
	}
	for range min(s.Hot, maxReprieves) {
		if !reprieve(OldestHot) {
			return OldestHot
		}
	}
	// The newest clean blocks stay, since their readers may not have finished with them.
	for ; s.Clean > p.Capacity/16; s.Clean, s.Hot = s.Clean-1, s.Hot+1 {
		if !reprieve(OldestClean) {
			return OldestClean
		}
	}
	switch {
	case s.Hot > 0:
		return OldestHot
	case s.Clean > 0:
		return OldestClean
	case s.Unread > 0 && demand:
		return NewestUnread // it will be needed last
	}
	return NoVictim
}
