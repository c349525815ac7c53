//go:build amd64 || ppc64le

package intent

import (
	"maps"

	"golang.org/x/sys/unix"
)

// The older processors also have calls without a directory.
func init() {
	maps.Copy(signatures, map[uint64]signature{
		unix.SYS_STAT:     {kind: Look, paths: firstArgument},
		unix.SYS_LSTAT:    {kind: Look, paths: firstArgument},
		unix.SYS_ACCESS:   {kind: Look, paths: firstArgument},
		unix.SYS_READLINK: {kind: Look, paths: firstArgument},
		unix.SYS_CHMOD:    {kind: Look, paths: firstArgument},
		unix.SYS_CHOWN:    {kind: Look, paths: firstArgument},
		unix.SYS_LCHOWN:   {kind: Look, paths: firstArgument},
		unix.SYS_OPEN:     {kind: Open, paths: firstArgument, flags: 2},
		unix.SYS_CREAT:    {kind: Open, paths: firstArgument, fixedFlags: unix.O_CREAT | unix.O_WRONLY | unix.O_TRUNC},
		unix.SYS_MKDIR:    {kind: Make, paths: firstArgument},
		unix.SYS_SYMLINK:  {kind: Make, paths: []pathArgument{{text: 2}}},
		unix.SYS_UNLINK:   {kind: Remove, paths: firstArgument},
		unix.SYS_RMDIR:    {kind: Remove, paths: firstArgument, fixedFlags: unix.AT_REMOVEDIR},
		unix.SYS_RENAME:   {kind: Rename, paths: []pathArgument{{text: 1}, {text: 2}}},
		unix.SYS_RENAMEAT: {kind: Rename, paths: twoDirectories},
	})
}
