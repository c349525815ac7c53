package e2e

import (
	"cmp"
	"os"
	"slices"
	"syscall"

	"github.com/iofwd/iofwd/internal/testbed"
)

// The jobs of "make compare" that show what it costs a mount to keep ranks' files consistent.

var (
	largeWrites = iorWork{record: 1 << 20, count: 256, options: []string{"-F"}}
	oddWrites   = iorWork{record: 47_008, count: 2000}
	smallWrites = iorWork{record: 1 << 10, count: 8192}

	noRankLarge = noRanks("norank-1m", "IOR, 1 MiB, a file each, not seen as ranks, MiB/s", largeWrites)
	noRankOdd   = noRanks("norank-47k", "IOR, 47,008 B, one file, not seen as ranks", oddWrites)
	noRankSmall = noRanks("norank-1k", "IOR, 1 KiB, one file, not seen as ranks", smallWrites)
)

var rankJobs = []*job{
	noRankLarge, noRankOdd, noRankSmall,
	{rows: []*measure{{id: "open-close", title: "opens and closes of one file by no rank, a second", targets: targets{other: 1 / 1.1}}}, run: openAndClose},
	twoMounts("two-47k", "IOR, 47,008 B, one file from two mounts, MiB/s", iorWork{record: 47_008, count: 500}),
	twoMounts("two-1k", "IOR, 1 KiB, one file from two mounts", iorWork{record: 1 << 10, count: 2048}),
}

// noRanks returns an IOR job whose processes a mount does not take for ranks.
func noRanks(id, title string, work iorWork) *job {
	return work.job(measure{id: id, title: title}, func(s site, line []string) string {
		const hide = `export HIDDEN_RANK=$PMI_RANK LD_PRELOAD=$0; unset PMI_RANK; exec "$@"`
		wrapper := []string{"sh", "-c", hide, mpich.compileAsIs(s.t, "norank.c", "-shared", "-fPIC")}
		return s.twoRanks(throughFUSE, 0, slices.Concat(wrapper, s.withFullPath(line))...)
	})
}

// twoMounts returns an IOR job in which each rank has a mount of MooseFS, or an iofwd mount and an I/O node on that, to itself.
func twoMounts(id, title string, work iorWork) *job {
	// The file exists already, because MooseFS can answer EEXIST when two clients create one at once.
	work.options = []string{"-E"}
	j := work.job(measure{id: id, title: title, targets: targets{moose: 1, other: 5}}, func(s site, line []string) string {
		put(s.t, s.dir+"/"+id, "")
		return run(s.t, mpich.launch(2, append([]string{"-wdir", s.dir}, line...), append([]string{"-wdir", s.secondDir}, line...))...)
	})
	j.store, j.twoNodes = "moosefs", true
	return j
}

func openAndClose(s site) []float64 {
	const times = 3000
	path := s.dir + "/open-close"
	put(s.t, path, "data")
	return []float64{times / seconds(func() {
		for range times {
			fd, err := syscall.Open(path, os.O_RDWR, 0)
			testbed.OK(s.t, cmp.Or(err, syscall.Close(fd)))
		}
	})}
}

// secondDir returns the work directory as another compute node and I/O node show it. They stay until forget.
func (u *turn) secondDir() string {
	if u.second == nil {
		u.second = &turn{system: u.system, t: u.t, client: u.client}
	}
	dir := u.second.dir()
	if u.front != nil && u.front.programs.programs == bin {
		awaitEachOther(u.t, u.node, u.second.node)
	}
	return dir
}
