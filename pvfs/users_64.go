//go:build !386 && !arm

package pvfs

import "golang.org/x/sys/unix"

const sysSetresuid, sysSetresgid, sysSetgroups = unix.SYS_SETRESUID, unix.SYS_SETRESGID, unix.SYS_SETGROUPS
