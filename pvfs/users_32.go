//go:build 386 || arm

package pvfs

import "golang.org/x/sys/unix"

// The calls without the suffix take ids of 16 bits.
const sysSetresuid, sysSetresgid, sysSetgroups = unix.SYS_SETRESUID32, unix.SYS_SETRESGID32, unix.SYS_SETGROUPS32
