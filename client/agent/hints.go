package agent

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/iofwd/iofwd/client/collective"
	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/zoidfs"
)

// hints is what an opening makes of MPI's. As MPI wants, one that makes no sense is ignored.
type hints struct {
	collective.Options
	writeBehind bool
	ignored     []string
}

var placements = [...]string{collective.RoundRobin: "round_robin", collective.FirstTouch: "first_touch"}

// parseHints reads lines of KEY=VALUE, of which later ones win.
func parseHints(text string, agents, flags int, cacheBlock int64) (h hints) {
	// Across agents, buffered writes to the same bytes are in order only after a sync or a
	// collective call. HDF5 and its like count on a barrier, and they open for reading too.
	h.writeBehind = agents == 1 || flags&syscall.O_ACCMODE == os.O_WRONLY
	h.Options = collective.Options{Aggregators: agents, Keepers: agents, Block: cmp.Or(cacheBlock, 1<<20), Buffer: 64 << 10}
	for line := range strings.Lines(text) {
		key, value, _ := strings.Cut(line, "=")
		if key = strings.TrimSpace(key); !h.set(key, strings.ToLower(strings.TrimSpace(value)), agents) {
			h.ignored = append(h.ignored, strings.TrimSpace(line))
		}
	}
	if h.Placement == collective.FirstTouch {
		h.Block = min(h.Block, zoidfs.MaxEvict)
	}
	if !h.writeBehind {
		h.Buffer = 1 // no write is smaller, but collective ones may still go on in the background
	}
	return h
}

// set reports whether the hint makes sense, or is meant for somebody else.
func (h *hints) set(key, value string, agents int) bool {
	n, err := strconv.Atoi(value)
	positive := err == nil && n > 0
	switch {
	case key == "cb_nodes" && positive:
		h.Aggregators = min(n, agents)
	case key == "iofwd_keepers" && positive:
		h.Keepers = min(n, agents)
	case key == "striping_unit" && positive && n <= 1<<30:
		h.Block = int64(n)
	case key == "iofwd_buffer_size" && positive && n <= forward.MaxData:
		h.Buffer = n
	case key == "iofwd_placement" && slices.Contains(placements[:], value):
		h.Placement = collective.Placement(slices.Index(placements[:], value))
	case key == "iofwd_write_behind" && (value == "enable" || value == "disable"):
		h.writeBehind = value == "enable"
	case key == "iofwd_write_behind" && value == "automatic":
	default:
		return key != "cb_nodes" && key != "striping_unit" && !strings.HasPrefix(key, "iofwd_")
	}
	return true
}

func (h *hints) String() string {
	behind := "disable"
	if h.writeBehind {
		behind = "enable"
	}
	return fmt.Sprintf("cb_nodes=%d\nstriping_unit=%d\niofwd_placement=%s\niofwd_keepers=%d\niofwd_write_behind=%s\niofwd_buffer_size=%d\n",
		h.Aggregators, h.Block, placements[h.Placement], h.Keepers, behind, h.Buffer)
}
