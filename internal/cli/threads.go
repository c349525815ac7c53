package cli

import (
	"os"
	"runtime"
)

// SpareThreads follows the start of event loops or FUSE readers, of which there is one for each core.
// Go counts a thread that waits in a system call as busy for some tens of microseconds, and all other
// work would wait that out.
func SpareThreads() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(2*runtime.GOMAXPROCS(0) + 2)
	}
}
