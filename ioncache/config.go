package ioncache

import (
	"fmt"
	"log/slog"

	"github.com/iofwd/iofwd/watermark"
)

// Bounds of a Config.
const (
	MinBlocks = 4
	MaxBlock  = 64 << 20
)

// Config describes a cache. Start from [DefaultConfig].
type Config struct {
	// Block is the size of a block in bytes.
	Block int64

	// Stripe is the stripe size of the back end, or 0. If it is a multiple of
	// Block, no write-back crosses from one stripe into the next, except those
	// of a file that is growing front to back.
	Stripe int64

	// Marks holds the number of blocks and the write-back policy.
	Marks watermark.Policy

	// Depth is the most blocks that are fetched ahead of one reader. 0 turns
	// prefetching off.
	Depth int

	// MaxFiles bounds the files with unstable bytes, each of which may hold a
	// descriptor below. Writes to further files are committed at once.
	MaxFiles int

	// Retain is for a level below that lies across a network and may restart.
	// Written bytes are kept until they are stable, and sent again if they are
	// lost. Scattered writes share a request, and a block's first miss fetches
	// only what lies around the read.
	Retain bool

	// Reserve takes all of the memory at the start, in the background, rather
	// than as blocks are first used. Touching a new page costs several times
	// what copying into it does, and a burst should not pay for that.
	Reserve bool

	// Logger hears of failed write-backs. It may be nil.
	Logger *slog.Logger
}

// DefaultConfig returns the full policy for size bytes in blocks of the given
// size, which must be positive, with watermarks at a half and a quarter.
func DefaultConfig(size, block int64) Config {
	blocks := int(size / block)
	return Config{
		Block: block,
		Marks: watermark.Policy{
			Capacity: blocks, High: blocks / 2, Low: blocks / 4,
			MaxAge: watermark.DefaultMaxAge, IdleDepth: watermark.Writers / 2,
		},
		Depth:    min(32, max(1, blocks/4)),
		MaxFiles: 1024,
	}
}

// Plain returns c with the policy of the Blue Gene/P prototype: write-back by
// the watermarks alone, and prefetching one block ahead.
func (c Config) Plain() Config {
	c.Marks.MaxAge, c.Marks.IdleDepth, c.Depth = 0, 0, 1
	return c
}

func (c Config) check() error {
	switch {
	case c.Block < 1 || c.Block > MaxBlock:
		return fmt.Errorf("a block must have 1 to %d bytes, not %d", MaxBlock, c.Block)
	case c.Marks.Capacity < MinBlocks:
		return fmt.Errorf("a cache needs at least %d blocks of %d bytes, but has room for %d", MinBlocks, c.Block, c.Marks.Capacity)
	case c.Depth < 0 || c.MaxFiles < 0:
		return fmt.Errorf("negative prefetch depth or file limit (%d, %d)", c.Depth, c.MaxFiles)
	}
	return c.Marks.Check()
}
