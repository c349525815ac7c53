//go:build !race

// Package race tells whether the race detector is built in. Costly assertions
// run only then.
package race

// Enabled is true under the race detector.
const Enabled = false
