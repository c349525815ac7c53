package e2e

// These tests check that the keys and configuration files of a site outlast an upgrade.

import (
	"cmp"
	"fmt"
	"os"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

func TestReleaseKeysStillWork(t *testing.T) {
	t.Parallel()
	released, today := versions(t)
	uid, gid := cmp.Or(os.Geteuid(), alice), cmp.Or(os.Getegid(), alice) // only root can serve another user
	who := fmt.Sprintf("%d:%d,%d", uid, gid, staff)
	bothWays(t, released, today, func(t *testing.T, maker, reader version) {
		keys := t.TempDir()
		site, user := keys+"/site", keys+"/user"
		run(t, maker.line("iofwd", "key", "--key", site)...)
		run(t, maker.line("iofwd", "key", "--key", site, "--out", user, who)...)
		testbed.Holds(t, user, []byte(run(t, reader.line("iofwd", "key", "--key", site, who)...)))

		d := reader.serve(t, sharedDir(t), "--key", site)
		run(t, reader.line(d.cn("mkdir", "--key", site, "by-site")...)...)
		run(t, reader.line(d.cn("mkdir", "--key", user, "by-user")...)...)
		ownedBy(t, d.root+"/by-user", uint32(uid), uint32(gid))
	})
}

// everyReleasedSetting has each key of each table. Its arguments are the root, the daemon's address and the key file.
const everyReleasedSetting = `
version = 1

[serve]
root = %[1]q
listen = %[2]q
key = %[3]q
cache = "12M"
block = "512K"
high = "75%%"
low = "3M"
policy = "plain"
stripe = "2M"
direct = false
emulate = "lustre"
workers = 8
max_connections = 16
lease = "5s"
read-only = true
no-root-squash = true
metrics = ":0"

[client]
key = %[3]q
cache = "4M"
timeout = 20
close = "behind"
group-listen = "127.0.0.1"
group-timeout = "1m"
hints = "cb_nodes=1"
mpicc = "mpicc"
library = "/opt/libiofwd-mpiio.so"

[mount]
key = %[3]q
cache = "8M"
timeout = "1m"
close = "sync"
group-listen = "127.0.0.1"
group-timeout = "1m"
allow-other = true
strict = true
metrics = ":0"

[[pset]]
name = "rack1"
nodes = ["cn[01-04]", "gpu7"]
ion = %[2]q
failover = []
`

func TestReleaseConfigurationStillWorks(t *testing.T) {
	released, today := versions(t)
	for _, v := range []version{released, today} { // the first round proves that the file is one of the release's
		t.Run(v.name, func(t *testing.T) {
			root, dir, address := t.TempDir(), t.TempDir(), testbed.FreeAddress()
			path, key := dir+"/config.toml", dir+"/key"
			testbed.OK(t, os.WriteFile(root+"/f", []byte("exported"), 0o644))
			testbed.OK(t, os.WriteFile(path, fmt.Appendf(nil, everyReleasedSetting, root, address, key), 0o600))

			node := start(t, command(t, v.line("iofwd", "serve", "--config", path)...))
			if node.await(`msg=serving .*cache="12MiB in blocks of 512KiB"`) == nil {
				t.Fatal("the daemon has ended")
			}
			if got := run(t, v.line("cnclient", "cat", "--config", path, "--host=cn03", "f")...); got != "exported" {
				t.Errorf("the file holds %q", got)
			}
			refused(t, "read-only", v.line("cnclient", "rm", "--config", path, "--host=gpu7", "f")...)

			example := released.source + "/examples/config.toml"
			run(t, v.line("cnclient", "ls", "--config", example, "--ion", address, "--key", key)...)
		})
	}
}
