// Package umask reads the process's file mode creation mask. The system call can
// do that only by changing it, which other threads would notice.
package umask

import (
	"bytes"
	"fmt"
	"os"
)

// Get returns the mask, or the usual 022 if /proc does not show it.
func Get() uint32 {
	status, _ := os.ReadFile("/proc/self/status")
	_, field, _ := bytes.Cut(status, []byte("\nUmask:"))
	var mask uint32
	if _, err := fmt.Sscanf(string(field[:min(len(field), 8)]), "%o", &mask); err != nil {
		return 0o022
	}
	return mask
}
