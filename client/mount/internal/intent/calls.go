//go:build amd64 || arm64 || ppc64le || riscv64

package intent

import "golang.org/x/sys/unix"

var (
	firstArgument  = []pathArgument{{text: 1}}
	afterDirectory = []pathArgument{{dir: 1, text: 2}}
	twoDirectories = []pathArgument{{dir: 1, text: 2}, {dir: 3, text: 4}}
)

// signatures has the calls by number.
var signatures = map[uint64]signature{
	unix.SYS_NEWFSTATAT: {kind: Look, paths: afterDirectory},
	unix.SYS_STATX:      {kind: Look, paths: afterDirectory},
	unix.SYS_FACCESSAT:  {kind: Look, paths: afterDirectory},
	unix.SYS_FACCESSAT2: {kind: Look, paths: afterDirectory},
	unix.SYS_READLINKAT: {kind: Look, paths: afterDirectory},
	unix.SYS_FCHMODAT:   {kind: Look, paths: afterDirectory},
	unix.SYS_FCHOWNAT:   {kind: Look, paths: afterDirectory},
	unix.SYS_UTIMENSAT:  {kind: Look, paths: afterDirectory},
	unix.SYS_CHDIR:      {kind: Look, paths: firstArgument},
	unix.SYS_TRUNCATE:   {kind: Look, paths: firstArgument},
	unix.SYS_STATFS:     {kind: Look, paths: firstArgument},
	unix.SYS_GETXATTR:   {kind: Look, paths: firstArgument},
	unix.SYS_LGETXATTR:  {kind: Look, paths: firstArgument},
	unix.SYS_LISTXATTR:  {kind: Look, paths: firstArgument},
	unix.SYS_LLISTXATTR: {kind: Look, paths: firstArgument},
	unix.SYS_SETXATTR:   {kind: Look, paths: firstArgument},
	unix.SYS_LSETXATTR:  {kind: Look, paths: firstArgument},
	unix.SYS_OPENAT:     {kind: Open, paths: afterDirectory, flags: 3},
	unix.SYS_EXECVE:     {kind: Open, paths: firstArgument, fixedFlags: unix.O_RDONLY},
	unix.SYS_MKDIRAT:    {kind: Make, paths: afterDirectory},
	unix.SYS_SYMLINKAT:  {kind: Make, paths: []pathArgument{{dir: 2, text: 3}}},
	unix.SYS_UNLINKAT:   {kind: Remove, paths: afterDirectory, flags: 3},
	unix.SYS_RENAMEAT2:  {kind: Rename, paths: twoDirectories, flags: 5},
}
