package pvfs

import "golang.org/x/sys/unix"

func (b *Backend) PretendToBeNFS() { b.rootFS = unix.NFS_SUPER_MAGIC }
