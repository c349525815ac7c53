package testbed

import (
	"flag"
	"testing"

	"pgregory.net/rapid"
)

// Property checks a property from a fixed seed. Pass -rapid.seed and -rapid.checks
// for other and longer runs.
func Property(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		OK(t, flag.Set("rapid.seed", "20090601"))
	}
	rapid.Check(t, property)
}
