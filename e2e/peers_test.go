package e2e

import (
	"os"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/testbed"
)

// Each function here starts another file system's servers on a directory, and returns the command
// line of its client, in the foreground and without the mount point.

// They listen on every address, and refuse to name one in 127/8. They get one that exists only in the
// test's namespace.
const serverAddress = "192.0.2.1"

func mountPeer(t *testing.T, client []string) *mounted {
	dir := t.TempDir()
	m := &mounted{start(t, command(t, append(slices.Clone(client), dir)...)), dir}
	t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
	testbed.Eventually(t, "the file system works", func() bool {
		var st unix.Statfs_t
		return isMounted(dir) && unix.Statfs(dir, &st) == nil && st.Bavail > 0
	})
	return m
}

func mooseFS(t *testing.T, dir string) []string {
	shell(t, dir, `ip addr replace `+serverAddress+` dev lo; mkdir master chunks disk; printf 'MFSM NEW' >master/metadata.mfs
		echo '* / rw,alldirs,maproot=0' >exports; echo "$PWD/disk" >disks
		common='WORKING_USER=root\nWORKING_GROUP=root\nNICE_LEVEL=0\n'
		printf "${common}DATA_PATH=$PWD/master\nEXPORTS_FILENAME=$PWD/exports\nTOPOLOGY_FILENAME=/dev/null\n" >master.cfg
		printf "${common}DATA_PATH=$PWD/chunks\nHDD_CONF_FILENAME=$PWD/disks\nMASTER_HOST=`+serverAddress+`\n" >chunks.cfg`)
	start(t, command(t, "mfsmaster", "-f", "-c", dir+"/master.cfg")).await("initialized properly")
	start(t, command(t, "mfschunkserver", "-f", "-c", dir+"/chunks.cfg")).await("initialized properly")
	return []string{"mfsmount", "-f", "-H", serverAddress}
}

// glusterFS starts a server with one volume. The volume and its client have their defaults, or else
// what docs/backends.md asks for behind iofwd.
func glusterFS(t *testing.T, dir string, forIofwd bool) []string {
	shell(t, dir, `ip addr replace `+serverAddress+` dev lo; for own in /run /var/lib /var/log; do mount -t tmpfs none $own; done; mkdir /var/log/glusterfs`)
	start(t, command(t, "glusterd", "--no-daemon"))
	testbed.Eventually(t, "glusterd answers", func() bool { return command(t, "gluster", "volume", "list").Run() == nil })
	return glusterVolume(t, dir, "first", forIofwd)
}

// glusterVolume adds a volume to the server that is running.
func glusterVolume(t *testing.T, dir, name string, forIofwd bool) []string {
	client := []string{"glusterfs", "--no-daemon", "--volfile-server", serverAddress, "--volfile-id", name}
	run(t, "gluster", "--mode=script", "volume", "create", name, serverAddress+":"+dir+"/"+name, "force")
	if forIofwd {
		run(t, "gluster", "volume", "set", name, "performance.quick-read", "off", "performance.stat-prefetch", "off", "performance.open-behind", "off")
		client = append(client, "--entry-timeout=0")
	}
	run(t, "gluster", "volume", "start", name)
	return client
}

// orangeFSVariable names the directory in which OrangeFS is installed, with its FUSE client. No package has it.
const orangeFSVariable = "E2E_ORANGEFS"

// The two ways to mount OrangeFS. The first leaves its caches on, and docs/backends.md asks for the second behind iofwd.
const orangePlain, orangeForIofwd = "-ofs_spec=tcp://localhost:3334/orangefs", "-ouse_ino"

// orangeFS leaves it to the caller to add one of those options.
func orangeFS(t *testing.T, dir string) []string {
	prefix := os.Getenv(orangeFSVariable)
	shell(t, dir, `hostname localhost; `+prefix+`/bin/pvfs2-genconfig --quiet --protocol tcp --ioservers localhost --metaservers localhost \
		--storage $PWD/data --metadata $PWD/meta --logfile $PWD/log --fsname orangefs conf
		echo "tcp://localhost:3334/orangefs /orangefs pvfs2 defaults 0 0" >tab
		`+prefix+`/sbin/pvfs2-server conf -f`)
	start(t, command(t, prefix+"/sbin/pvfs2-server", dir+"/conf", "-d")).await("Server ready")
	return []string{"env", "PVFS2TAB_FILE=" + dir + "/tab", prefix + "/bin/pvfs2fuse", "-f"}
}

// sshFS is without ssh, and so without encryption.
func sshFS(t *testing.T, dir string) []string {
	start(t, command(t, "socat", "-d", "-d", "TCP-LISTEN:7622,bind=127.0.0.1,fork,nodelay", "EXEC:/usr/lib/openssh/sftp-server,nofork")).await("listening")
	return []string{"sshfs", "-f", "-o", "directport=7622", "127.0.0.1:" + dir}
}
