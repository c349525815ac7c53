//go:build !amd64 && !arm64 && !ppc64le && !riscv64

package intent

// signatures is empty, so on this processor no call is known.
var signatures map[uint64]signature
