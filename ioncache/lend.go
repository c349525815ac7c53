package ioncache

import (
	"os"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/race"
)

// Lend takes the memory of one block out of the cache, until giveBack is called. The block counts as held meanwhile, and
// outlasts Close. Lend does not wait: it returns nil if it would have to.
func (c *Cache) Lend() (memory []byte, giveBack func()) {
	p := c.pool
	if c.closed.Load() || !p.hold() {
		return nil, nil
	}
	b, _ := p.take(nil, true)
	if b == nil {
		p.release()
		return nil, nil
	}
	c.table.evictTaken(b, nil)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return nil, nil
	}
	p.lent[&b.data[0]] = struct{}{}
	return b.data, func() {
		p.put(b, freeList)
		p.release()
		p.mu.Lock()
		defer p.mu.Unlock()
		if delete(p.lent, &b.data[0]); p.closed && len(p.lent) == 0 {
			_ = p.freeMemory() // nobody is left to tell
		}
	}
}

// freeMemory gives the system the memory of a closed pool, except for the blocks that are lent. It needs mu.
func (p *pool) freeMemory() error {
	switch {
	case race.Enabled:
		return nil
	case len(p.lent) == 0:
		return unix.Munmap(p.memory)
	}
	for at := 0; at < len(p.memory) && p.blockSize%os.Getpagesize() == 0; at += p.blockSize {
		if _, lent := p.lent[&p.memory[at]]; !lent {
			_ = unix.Madvise(p.memory[at:at+p.blockSize], unix.MADV_DONTNEED) // or else it is freed with the rest
		}
	}
	return nil
}
