package e2e

// Scripts and dashboards depend on names. These tests collect each kind of name from the last release and
// from today's programs in the same way, so there is no list to keep up to date.

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

type nameSet map[string]bool

// keeps fails for each released name that is missing today. The samples must be among the released names,
// which proves that those were collected properly.
func keeps(t *testing.T, released, today nameSet, samples ...string) {
	t.Helper()
	names := slices.Sorted(maps.Keys(released))
	for _, sample := range samples {
		if !released[sample] {
			t.Errorf("%q is not among the release's names: %q", sample, names)
		}
	}
	for _, name := range names {
		if !today[name] {
			t.Errorf("%q was released, and is gone", name)
		}
	}
}

var (
	helpCommands = regexp.MustCompile(`(?m)^  ([a-z][a-z0-9-]*) `)
	helpFlags    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)`)
)

// addUsage adds a command, its flags and its subcommands, as --help shows them.
func (names nameSet) addUsage(t *testing.T, v version, words ...string) {
	name := strings.Join(words, " ")
	names[name] = true
	_, usage, _ := strings.Cut(run(t, append(v.line(words...), "--help")...), "Usage:")
	for _, match := range helpFlags.FindAllStringSubmatch(usage, -1) {
		names[name+" "+match[2]] = true
		if match[1] != "" {
			names[name+" "+match[1]] = true
		}
	}
	_, list, _ := strings.Cut(usage, "Available Commands:")
	list, _, _ = strings.Cut(list, "\n\n")
	for _, match := range helpCommands.FindAllStringSubmatch(list, -1) {
		names.addUsage(t, v, slices.Concat(words, match[1:])...)
	}
}

func TestReleaseFlagsStillExist(t *testing.T) {
	testbed.Lengthy(t)
	t.Parallel()
	released, today := versions(t)
	usage := func(v version) nameSet {
		names := nameSet{}
		names.addUsage(t, v, "iofwd")
		names.addUsage(t, v, "cnclient")
		return names
	}
	keeps(t, usage(released), usage(today), "iofwd serve --max-connections", "cnclient cp -r", "cnclient bench btio --config")
}

// addFlagVariables adds the variables of a command's flags that the command can be seen to read: when one is set
// to nonsense, the error repeats the nonsense. The arguments must make the command fail at once in any case.
func (names nameSet) addFlagVariables(t *testing.T, v version, words string, args ...string) {
	const nonsense = "/dev/null/nonsense"
	line := v.line(strings.Fields(words)...)
	for _, match := range helpFlags.FindAllStringSubmatch(run(t, append(line, "--help")...), -1) {
		variable := "IOFWD_" + strings.ToUpper(strings.ReplaceAll(match[2][2:], "-", "_"))
		out, err := command(t, slices.Concat([]string{"env", variable + "=" + nonsense}, line, args)...).CombinedOutput()
		if err != nil && strings.Contains(string(out), nonsense) {
			names[variable+" in "+words] = true
		}
	}
}

// addSourceVariables adds the variables that the source spells out, which are those of the Go and MPI libraries.
func (names nameSet) addSourceVariables(t *testing.T, v version) {
	quoted := regexp.MustCompile(`"(IOFWD_[A-Z_]+)`)
	testbed.OK(t, filepath.WalkDir(v.source, func(path string, _ fs.DirEntry, err error) error {
		if ext := filepath.Ext(path); err != nil || ext != ".go" && ext != ".c" || strings.HasSuffix(path, "_test.go") {
			return err
		}
		text, err := os.ReadFile(path)
		for _, match := range quoted.FindAllSubmatch(text, -1) {
			names[string(match[1])+" in the source"] = true
		}
		return err
	}))
}

func TestReleaseVariablesStillExist(t *testing.T) {
	testbed.Lengthy(t)
	t.Parallel()
	released, today := versions(t)
	variables := func(v version) nameSet {
		names := nameSet{}
		names.addFlagVariables(t, v, "iofwd serve")
		names.addFlagVariables(t, v, "iofwd top")
		names.addFlagVariables(t, v, "cnclient mount", "/dev/null/dir")
		names.addFlagVariables(t, v, "cnclient run", "/dev/null/program")
		names.addFlagVariables(t, v, "cnclient cp", "iofwd:/a", "iofwd:/b")
		names.addFlagVariables(t, v, "cnclient bench btio", "--ranks=2")
		names.addSourceVariables(t, v)
		return names
	}
	keeps(t, variables(released), variables(today), "IOFWD_ROOT in iofwd serve", "IOFWD_CACHE in cnclient mount", "IOFWD_HINTS in the source")
}

// addFields adds the path and the type of each field of a decoded JSON value.
func (names nameSet) addFields(path string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for key, field := range value {
			names.addFields(path+"."+key, field)
		}
	case []any:
		for _, element := range value {
			names.addFields(path+"[]", element)
		}
	default:
		names[fmt.Sprintf("%s is a %T", path, value)] = true
	}
}

// addMetrics adds the name and the type of each metric of ours that a process serves, and the names of its labels.
func (names nameSet) addMetrics(who string, p *process) {
	_, page := fetch("http://" + p.await(`metrics=(\S+)`)[1] + "/metrics")
	for _, match := range regexp.MustCompile(`(?m)^# TYPE (iofwd_\w+) (\w+)`).FindAllStringSubmatch(page, -1) {
		names[fmt.Sprintf("%s: %s is a %s", who, match[1], match[2])] = true
	}
	label := regexp.MustCompile(`(\w+)="`)
	for _, series := range regexp.MustCompile(`(?m)^(iofwd_\w+)\{(.*)\}`).FindAllStringSubmatch(page, -1) {
		for _, match := range label.FindAllStringSubmatch(series[2], -1) {
			names[fmt.Sprintf("%s: %s has the label %s", who, series[1], match[1])] = true
		}
	}
}

func TestReleaseFieldsAndMetricsStillExist(t *testing.T) {
	released, today := versions(t)
	if !withFUSE(t) { // cnclient status also needs a network namespace, or it would show other tests' agents
		return
	}
	reported := func(v version) nameSet {
		names, d := nameSet{}, v.serve(t, t.TempDir(), "--metrics=:0")
		m := v.mount(t, d.addr, "--metrics=:0")
		shell(t, m.dir, "echo some >f; ln -s f link") // a histogram appears with its first call
		for what, args := range map[string][]string{
			"iofwd status":    {"iofwd", "status", "--ion", d.addr},
			"iofwd top":       {"iofwd", "top", "--ion", d.addr, "--count=1", "--interval=10ms"},
			"iofwd drain":     {"iofwd", "drain", "--ion", d.addr},
			"cnclient status": {"cnclient", "status"},
			"cnclient stat":   d.cn("stat", "link"),
		} {
			var value any
			testbed.OK(t, json.Unmarshal([]byte(run(t, append(v.line(args...), "--json")...)), &value))
			names.addFields(what+": ", value)
		}
		names.addMetrics("daemon", d.process)
		names.addMetrics("mount", m.process)
		m.terminate()
		return names
	}
	keeps(t, reported(released), reported(today),
		"iofwd status: .clients[].dirty_bytes is a float64", "iofwd top: .clients[].write_rate is a float64", "cnclient status: [].pid is a float64",
		"daemon: iofwd_backend_size_bytes_sum has the label call", "mount: iofwd_mpi_open_files is a gauge")
}
