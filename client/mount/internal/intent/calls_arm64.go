package intent

import "golang.org/x/sys/unix"

func init() { signatures[unix.SYS_RENAMEAT] = signature{kind: Rename, paths: twoDirectories} }
