package fskind

import (
	"encoding/binary"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestMountOptionsDecideWhatIsSaid(t *testing.T) {
	for system, want := range map[string]string{
		"lustre mds@tcp:/fs rw,flock,lazystatfs":          "",
		"lustre mds@tcp:/fs rw,localflock":                "mount with flock",
		"lustre mds@tcp:/fs rw":                           "mount with flock",
		"nfs4 srv:/x rw,vers=4.2,local_lock=none":         "",
		"nfs srv:/x rw,vers=3,nolock,local_lock=all":      "without nolock",
		"nfs srv:/x rw,nocto":                             "without nocto",
		"gpfs fs0 rw":                                     "",
		"beegfs beegfs_nodev rw,cfgFile=/etc/beegfs.conf": "tuneUseGlobalFileLocks",
		"pvfs2 tcp://srv:3334/orangefs rw":                "among the members",
	} {
		m := findMount("7 1 0:9 / / rw - ext4 /dev/a rw\n77 7 0:50 / /my\\040scratch rw,relatime shared:1 - "+system+"\n", "77")
		got := describe(m, 0).Warnings()
		if m.Point != "/my scratch" || len(got) != min(len(want), 1) || !strings.Contains(strings.Join(got, ""), want) {
			t.Errorf("%s at %q: got %q, want %q", system, m.Point, got, want)
		}
	}
	if k := describe(Mount{Type: "beegfs"}, 0); k.Identity != InodeNumber {
		t.Errorf("BeeGFS has identity %d", k.Identity)
	}
	if k := describe(Mount{Type: "fuse.other"}, unix.FUSE_SUPER_MAGIC); k.RangesAreGlobal || !k.CachesNames {
		t.Errorf("an unknown FUSE file system is trusted: %+v", k)
	}
}

func TestAMountThatIsMissingIsFoundInFstab(t *testing.T) {
	const fstab = "# x /scratch/a\n/dev/a / ext4 defaults\nnone swap swap\nmds:/fs\t/scratch/ lustre flock 0 0\n"
	for _, c := range [][3]string{{"/scratch", "/", "/scratch"}, {"/scratch/a", "/", "/scratch"}, {"/scratch/a", "/scratch", ""}, {"/scratchy", "/", ""}} {
		if got := missingMount(fstab, c[0], c[1]); got != c[2] {
			t.Errorf("%s on %s: got %q, want %q", c[0], c[1], got, c[2])
		}
	}
}

func TestLustreLayouts(t *testing.T) {
	layout := make([]byte, 32+2*48+2*32)
	for at, word := range map[int]uint32{0: 0x0bd60bd0, 32 + 24: 128, 80 + 24: 160, 128: 0x0bd10bd0, 128 + 24: 1 << 16, 160: 0x0bd10bd0, 160 + 24: 16 << 20} {
		binary.NativeEndian.PutUint32(layout[at:], word)
	}
	binary.NativeEndian.PutUint16(layout[14:], 2)
	if composite, plain := stripeOf(layout), stripeOf(layout[128:]); composite != 16<<20 || plain != 1<<16 {
		t.Errorf("got %d and %d", composite, plain)
	}
	for n := range 160 + 28 {
		if got := stripeOf(layout[:n]); got != 0 {
			t.Errorf("the first %d bytes give %d", n, got)
		}
	}
}
