package group_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/group"
	"github.com/iofwd/iofwd/internal/testbed"
)

func wantAll(t *testing.T, errs []error, text string) {
	t.Helper()
	for member, err := range errs {
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("member %d got %v, want %q", member, err, text)
		}
	}
}

func TestReductionsReachEveryLevelOfTheTree(t *testing.T) {
	const size = 40
	members := testbed.Group(t, size)
	testbed.All(t, size, func(rank int) error {
		sums := []int64{1, int64(rank)}
		if err := members[rank].Main().Reduce("sum", group.Sum, sums, nil); err != nil || sums[0] != size || sums[1] != size*(size-1)/2 {
			return fmt.Errorf("got %v, %w", sums, err)
		}
		return nil
	})
	for rank, err := range testbed.Together(size, func(rank int) (err error) {
		if rank == 37 {
			err = syscall.EDQUOT
		}
		return members[rank].Main().Reduce("fail", group.Max, nil, err)
	}) {
		if !errors.Is(err, syscall.EDQUOT) || rank != 37 && !strings.Contains(err.Error(), "member 37") {
			t.Errorf("member %d got %v", rank, err)
		}
	}
	wantAll(t, testbed.Together(size, func(rank int) error {
		return members[rank].Main().Agree("agree", []int64{int64(rank / 39)}, nil, "they differ")
	}), "they differ")
	testbed.All(t, size, func(rank int) error { return members[rank].Barrier() })
}

func TestCallsOutOfStepEndTheGroup(t *testing.T) {
	members := testbed.Group(t, 3)
	wantAll(t, testbed.Together(3, func(rank int) error {
		return members[rank].Main().Reduce([]string{"Sync", "Sync", "Close"}[rank], group.Max, nil, nil)
	}), "called Sync where member 2 called Close")
}

func TestAMemberThatGivesUpIsNamedToAll(t *testing.T) {
	members := testbed.Group(t, 40)
	members[20].Abort(errors.New("out of coffee"))
	wantAll(t, testbed.Together(40, func(rank int) error {
		defer members[rank].Leave() //nolint:errcheck // the others must not blame it for that
		return members[rank].Barrier()
	}), "member 20 of the group gave up: out of coffee")
}

func TestMembersMayLeaveAsSoonAsTheyAreDone(t *testing.T) {
	for range 10 {
		members := testbed.Group(t, 20)
		testbed.All(t, 20, func(rank int) error { return errors.Join(members[rank].Barrier(), members[rank].Leave()) })
	}
}

func TestTheRendezvousSaysWhatIsWrong(t *testing.T) {
	address := testbed.FreeAddress()
	member := func(rank, size int) group.Config {
		return group.Config{Rendezvous: address, Rank: rank, Size: size, Key: testbed.Key, Timeout: 3 * time.Second}
	}
	stranger := member(2, 4)
	stranger.Key = []byte("another key, just as long")
	configs := []group.Config{member(0, 4), member(1, 4), member(1, 4), member(3, 5), stranger}
	errs := testbed.Together(len(configs), func(i int) error { return testbed.Err(group.Join(t.Context(), configs[i])) })
	if strings.Contains(errs[1].Error(), "another process") {
		errs[1], errs[2] = errs[2], errs[1]
	}
	wantAll(t, errs[:2], "2 of 4 members did not come within 3s, among them [2 3]")
	wantAll(t, errs[2:3], "another process has joined as member 1")
	wantAll(t, errs[3:4], "has 4 members, not 5")
	if !errors.Is(errs[4], forward.ErrWrongKey) {
		t.Errorf("the stranger got %v", errs[4])
	}

	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	wantAll(t, []error{testbed.Err(group.Join(cancelled, member(0, 2))), testbed.Err(group.Join(cancelled, member(1, 2)))}, "canceled")
	for text, cfg := range map[string]group.Config{
		"ranks from 0 to 1, not 2": member(2, 2),
		"1 to 4096 members":        member(0, 5000),
		"needs a rendezvous":       {Size: 2},
		"missing port":             {Size: 2, Rendezvous: "127.0.0.1"},
		"member 0's host":          {Size: 2, Rendezvous: "0.0.0.0:7601"},
	} {
		wantAll(t, []error{testbed.Err(group.Join(t.Context(), cfg))}, text)
	}
}

func TestLaunchersAreRecognised(t *testing.T) {
	for _, c := range []struct {
		variables  string
		rank, size int
		batch, bad bool
	}{
		{"", 0, 0, true, false},
		{"PMI_RANK=2 PMI_SIZE=4 SLURM_PROCID=0 SLURM_NTASKS=9", 2, 4, false, false},
		{"OMPI_COMM_WORLD_RANK=1 OMPI_COMM_WORLD_SIZE=2 SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=9", 1, 2, false, false},
		{"SLURM_PROCID=3 SLURM_STEP_NUM_TASKS=5 SLURM_NTASKS=9", 3, 5, false, false},
		{"SLURM_PROCID=0 SLURM_NTASKS=9", 0, 9, true, false},
		{"PMI_RANK=4 PMI_SIZE=4", 0, 0, false, true},
	} {
		t.Run(c.variables, func(t *testing.T) {
			for _, name := range strings.Fields("PMI_SIZE OMPI_COMM_WORLD_SIZE SLURM_STEP_NUM_TASKS SLURM_NTASKS") {
				t.Setenv(name, "")
			}
			for _, setting := range strings.Fields(c.variables) {
				name, value, _ := strings.Cut(setting, "=")
				t.Setenv(name, value)
			}
			if rank, size, err := group.Launched(); rank != c.rank || size != c.size || (err != nil) != c.bad || group.Unlaunched() != c.batch {
				t.Errorf("got %d of %d, %v", rank, size, err)
			}
		})
	}
}
