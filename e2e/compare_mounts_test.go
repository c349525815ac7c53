package e2e

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

// A comparison is the chosen jobs on the chosen systems.
type comparison struct {
	systems []system
	rows    []*measure
	figures map[cell]samples
}

// A cell is one row on one system.
type cell struct {
	row *measure
	system
}

// compareMounts gives each system a turn in each round, so that a drift of the machine reaches all alike.
func compareMounts(t *testing.T) {
	c := &comparison{systems: chooseSystems(t), rows: chooseRows(t), figures: map[cell]samples{}}
	c.systems = slices.DeleteFunc(c.systems, func(s system) bool { return len(c.jobsFor(s)) == 0 })
	if len(c.systems) == 0 {
		t.Fatal("none of these rows runs on these systems")
	}
	clients := startStores(t, c.systems)
	var library *pythonLibrary
	if slices.ContainsFunc(everydayJobs, c.wants) {
		library = packPython(t)
	}
	for round := range *compare {
		for i := range c.systems {
			s := c.systems[(i+round)%len(c.systems)] // no system is always the first
			t.Run(fmt.Sprint("round ", round+1, " of ", s), func(t *testing.T) {
				c.takeTurn(&turn{system: s, t: t, client: clients[s]}, library)
			})
		}
	}
	for _, table := range c.tables() {
		c.print(table)
	}
}

// startStores returns the command line with which each system mounts its store.
func startStores(t *testing.T, systems []system) map[system][]string {
	clients := map[system][]string{}
	for _, st := range stores {
		on := slices.DeleteFunc(slices.Clone(systems), func(s system) bool { return s.store != st })
		if len(on) == 0 || st == tmpfs {
			continue
		}
		direct, forIofwd := st.start(t)
		for _, s := range on {
			clients[s] = direct
			if s.front != nil {
				clients[s] = forIofwd
			}
		}
	}
	return clients
}

func (c *comparison) wants(j *job) bool {
	return slices.ContainsFunc(j.rows, func(row *measure) bool { return slices.Contains(c.rows, row) })
}

func (c *comparison) jobsFor(s system) []*job {
	return slices.DeleteFunc(slices.Clone(jobs), func(j *job) bool {
		special := s.front != nil && s.front.only != 0
		return !c.wants(j) || j.store != "" && j.store != s.store.id || special && j.mounts&s.front.only == 0
	})
}

func (c *comparison) takeTurn(u *turn, library *pythonLibrary) {
	t, mine := u.t, c.jobsFor(u.system)
	testbed.OK(t, os.RemoveAll(u.storeDir())) // a turn that failed has left its files
	testbed.OK(t, os.MkdirAll(u.storeDir(), 0o755))

	// Files that no job of this turn makes are made straight on the store, before iofwd sees it.
	for _, j := range jobs {
		if !slices.Contains(mine, j) && slices.ContainsFunc(mine, func(later *job) bool { return later.after == j.rows[0].id }) {
			j.run(site{t: t, dir: u.storeDir(), library: library})
		}
	}
	for _, j := range mine {
		if j.after != "" || u.second != nil && !j.twoNodes {
			u.forget()
		}
		s := site{t: t, dir: u.dir(), library: library}
		if u.front != nil {
			s.iofwd = &u.front.programs
		}
		if j.twoNodes {
			s.secondDir = u.secondDir()
		}
		for i, value := range j.run(s) {
			at := cell{j.rows[i], u.system}
			c.figures[at] = append(c.figures[at], value)
			t.Logf("%s: %s", at.row.id, at.row.format(value))
		}
	}
	u.forget()
	testbed.OK(t, os.RemoveAll(u.storeDir()))
	u.forget()
}

// choose returns the ids that a list with commas names. A name stands for itself and for each id that continues it
// after a hyphen. An empty list stands for all. Missing holds, for each id, the variable that it lacks, if any; such an
// id is left out, and it is an error if a name is then left with nothing.
func choose(list string, missing map[string]string) (map[string]bool, error) {
	chosen := map[string]bool{}
	for name := range strings.SplitSeq(list, ",") {
		name = strings.TrimSpace(name)
		err := fmt.Errorf("nothing is named %q (there are: %s)", name, strings.Join(slices.Sorted(maps.Keys(missing)), ", "))
		for id, variable := range missing {
			switch {
			case list != "" && !strings.HasPrefix(id+"-", name+"-"):
			case variable == "":
				chosen[id], err = true, nil
			case err != nil:
				err = fmt.Errorf("%s needs $%s", name, variable)
			}
		}
		if err != nil {
			return nil, err
		}
	}
	return chosen, nil
}

// unset returns the name of a variable if it is empty.
func unset(variable string) string {
	if os.Getenv(variable) != "" {
		return ""
	}
	return variable
}

func chooseSystems(t *testing.T) []system {
	systems, missing := allSystems(fronts(t)), map[string]string{}
	for _, s := range systems {
		missing[s.id()] = unset(s.store.variable)
	}
	chosen, err := choose(os.Getenv("E2E_SYSTEMS"), missing)
	if err != nil {
		t.Fatal("SYSTEMS: ", err)
	}
	systems = slices.DeleteFunc(systems, func(s system) bool { return !chosen[s.id()] })
	for _, s := range systems {
		need(t, s.store.needs...)
	}
	return systems
}

func chooseRows(t *testing.T) (rows []*measure) {
	missing := map[string]string{}
	for _, j := range jobs {
		for _, row := range j.rows {
			missing[row.id] = unset(j.variable)
		}
	}
	chosen, err := choose(os.Getenv("E2E_ROWS"), missing)
	if err != nil {
		t.Fatal("ROWS: ", err)
	}
	for _, j := range jobs {
		for _, row := range j.rows {
			if chosen[row.id] {
				need(t, j.needs...)
				rows = append(rows, row)
			}
		}
	}
	return rows
}

func TestChoosingRowsAndSystems(t *testing.T) {
	missing := map[string]string{"fio-1k-read": "", "fio-1k-write": "", "fio-1m-read": "", "ior-1k": "E2E_IOR"}
	for list, want := range map[string]string{
		"":                          "fio-1k-read fio-1k-write fio-1m-read",
		"fio-1k":                    "fio-1k-read fio-1k-write",
		"fio-1m-read, fio-1k-write": "fio-1k-write fio-1m-read",
		"fio-1":                     `nothing is named "fio-1" (there are: fio-1k-read, fio-1k-write, fio-1m-read, ior-1k)`,
		"fio,ior":                   "ior needs $E2E_IOR",
	} {
		chosen, err := choose(list, missing)
		got := strings.Join(slices.Sorted(maps.Keys(chosen)), " ")
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%q gives %q, want %q", list, got, want)
		}
	}
}
