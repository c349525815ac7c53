package e2e

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/internal/testbed"
)

// TestCompare is the measurement that "make compare" runs. It prints tables, and fails only if
// something does not work.
func TestCompare(t *testing.T) {
	if *compare == 0 {
		t.Skip("it measures; run make compare")
	}
	if !withFUSE(t) {
		return
	}
	memory := t.TempDir()
	testbed.OK(t, syscall.Mount("none", memory, "tmpfs", 0, "size=8g"))
	defer syscall.Unmount(memory, syscall.MNT_DETACH) //nolint:errcheck // the namespace ends too
	t.Setenv("TMPDIR", memory)
	t.Run("library", compareLibrary)
	t.Run("mount", compareMounts)
	t.Run("clients", compareClients)
	t.Run("growth", compareGrowth)
	t.Run("mirrors", compareMirrors)
}

// samples holds one figure from each run.
type samples []float64

func (s samples) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

func (s samples) String() string { return figure(s.median()) }

func figure(v float64) string {
	return strconv.FormatFloat(v, 'f', map[bool]int{true: 1}[v < 100], 64)
}

func row(cells ...any) {
	for _, cell := range cells {
		fmt.Print("| ", cell, " ")
	}
	fmt.Println("|")
}

func heading(names ...any) {
	fmt.Println()
	row(names...)
	fmt.Println(strings.Repeat("|---", len(names)) + "|")
}

// against shows a ratio beside its target, which is a lower bound unless it is negative.
func against(ratio, target float64) string {
	if target < 0 {
		return fmt.Sprintf("%.2f (at most %v)%s", ratio, -target, map[bool]string{true: " **over**"}[ratio > -target])
	}
	return fmt.Sprintf("%.2f (%.2g)%s", ratio, target, map[bool]string{true: " **short**"}[ratio < target])
}

const defaultCacheMiB = 512

var defaultCacheFlag = fmt.Sprint("--cache=", defaultCacheMiB, "M")

// usualNode runs a daemon with its defaults, and lets it take its memory.
func usualNode(t testing.TB, flags ...string) *daemon {
	d := serve(t, t.TempDir(), append([]string{defaultCacheFlag}, flags...)...)
	time.Sleep(2 * time.Second)
	return d
}
