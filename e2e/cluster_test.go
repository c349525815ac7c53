package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/eval"
	"github.com/iofwd/iofwd/internal/ion"
	"github.com/iofwd/iofwd/internal/testbed"
)

// hosts makes a network namespace for each name, all on one bridge and in /etc/hosts.
func hosts(t *testing.T, names ...string) {
	table := t.TempDir() + "/hosts"
	script := "mount -t tmpfs none /run; ip link add br0 type bridge; ip link set br0 up\n"
	for i, name := range names {
		script += fmt.Sprintf(`ip netns add %[1]s; ip link add %[1]s type veth peer eth0 netns %[1]s; ip link set %[1]s master br0 up
			ip -n %[1]s address add 192.0.2.%[2]d/24 dev eth0; ip -n %[1]s link set eth0 up; ip -n %[1]s link set lo up
			echo 192.0.2.%[2]d %[1]s >>%[3]s`+"\n", name, 1+i, table)
	}
	shell(t, "/", script+"mount --bind "+table+" /etc/hosts")
}

func on(host, program string, args ...string) []string {
	return append([]string{"nsenter", "--net=/run/netns/" + host, "unshare", "--uts", "sh", "-c", `hostname $0.example.org && exec "$@"`, host, bin + "/" + program}, args...)
}

func TestAClusterComesUpFromOneFileAndOutlivesAnIONode(t *testing.T) {
	if !isolatedAlone(t) { // on a busy machine its short leases would run out
		return
	}
	hosts(t, "ion1", "ion2", "cn01", "cn02", "cn03", "cn04")
	path := t.TempDir() + "/cluster.toml"
	testbed.OK(t, os.WriteFile(path, fmt.Appendf(nil, `
[serve]
root = %q
cache = "64M"
lease = "2s"

[[pset]]
nodes = "cn[01-02]"
ion = "ion1"

[[pset]]
nodes = "cn[03-04]"
ion = "ion2"
`, sharedDir(t)), 0o600))
	t.Setenv("IOFWD_CONFIG", path)
	for _, host := range []string{"ion1", "ion2"} {
		start(t, command(t, on(host, "iofwd", "serve")...)).await("msg=serving")
	}
	writers := func(node string) string {
		var s ion.Status
		testbed.OK(t, json.Unmarshal([]byte(run(t, on(node, "iofwd", "status", "--json")...)), &s))
		var names []string
		for _, c := range s.Clients {
			if c.BytesWritten > 0 {
				names = append(names, strings.Fields(c.Name)[0])
			}
		}
		return strings.Join(slices.Sorted(slices.Values(names)), " ")
	}

	var nodes []*process
	var results testbed.Log
	for rank := range 4 {
		cmd := command(t, on(fmt.Sprintf("cn%02d", 1+rank), "cnclient", "bench", "btio", "--class=A", "--steps=12", "--compute=0.4s", "--variants=VB-2WB",
			"--json", "--rendezvous=cn01:7601", "--size=4", fmt.Sprint("--rank=", rank))...)
		cmd.Stdout = &results
		nodes = append(nodes, start(t, cmd))
	}
	testbed.Eventually(t, "each pset writes to its own node", func() bool { return writers("ion1") == "cn01 cn02" && writers("ion2") == "cn03 cn04" })
	run(t, "ip", "link", "set", "ion2", "down")
	testbed.Eventually(t, "the second pset has moved", func() bool { return writers("ion1") == "cn01 cn02 cn03 cn04" })
	for rank, p := range nodes {
		if p.wait() != 0 {
			t.Errorf("node %d failed", rank)
		}
	}
	verifiedResults(t, results.String(), 1, 4, 4)
}

func TestFlagsBeatVariablesWhichBeatTheFile(t *testing.T) {
	d, path := serve(t, t.TempDir()), t.TempDir()+"/cluster.toml"
	write := func(text string) { testbed.OK(t, os.WriteFile(path, []byte(text), 0o600)) }
	write(fmt.Sprintf("[client]\nclose = 'from-the-file'\n[[pset]]\nnodes = 'cn1'\nion = %q\n", d.addr))
	t.Setenv("IOFWD_CONFIG", path)
	refused(t, "host cn2 is in no pset", "cnclient", "ls", "--host=cn2")
	t.Setenv("IOFWD_HOST", "CN1")
	refused(t, "from-the-file", "cnclient", "ls")
	t.Setenv("IOFWD_CLOSE", "from-the-variable")
	refused(t, "from-the-variable", "cnclient", "ls")
	run(t, "cnclient", "ls", "--close=sync")
	testbed.OK(t, testbed.Err(dial(t, "").Stat(t.Context(), "/")))

	write("[serve]\n\ncache = 'much'\n")
	refused(t, `cluster.toml, line 3: invalid value "much" for cache`, "iofwd", "serve")
	write("[client]\ncahce = 1\n")
	refused(t, `cluster.toml, line 2: unknown key "cahce"`, "iofwd", "serve")
}

func fetch(url string) (status int, body string) {
	response := testbed.Must(http.Get(url))
	defer response.Body.Close()
	return response.StatusCode, string(testbed.Must(io.ReadAll(response.Body)))
}

func TestMetricsHealthReadinessAndTop(t *testing.T) {
	socket := testbed.ShortTempDir(t) + "/notify"
	notices := testbed.Must(net.ListenPacket("unixgram", socket))
	defer notices.Close()
	t.Setenv("NOTIFY_SOCKET", socket)
	d := serve(t, t.TempDir(), "--metrics=:0", "--policy=plain")
	agent := start(t, command(t, d.cn("agent", "--metrics=:0")...))
	for range 2 {
		notice := make([]byte, 7)
		testbed.OK(t, notices.SetReadDeadline(time.Now().Add(time.Minute)))
		if _, _, err := notices.ReadFrom(notice); err != nil || string(notice) != "READY=1" {
			t.Fatalf("systemd heard %q: %v", notice, err)
		}
	}
	urls := []string{"http://" + d.await(`metrics=(\S+)`)[1], "http://" + agent.await(`metrics=(\S+)`)[1]}

	var frames testbed.Log
	cmd := command(t, "iofwd", "top", "--ion", d.addr, "--interval=20ms")
	cmd.Stdout = &frames
	start(t, cmd)
	testbed.Eventually(t, "top shows itself", func() bool { return strings.Contains(frames.String(), "iofwd[") })
	f := testbed.Must(dial(t, d.addr, client.WithCache(0)).Create(t.Context(), "f"))
	testbed.Must(f.Write(make([]byte, 3<<20)))
	testbed.Eventually(t, "top shows the writer's dirty bytes and a rate", func() bool {
		return regexp.MustCompile(`(?s)e2e.test\[\d+\] +\S+ +\d+ +[1-9].*\[#+\.*\|.*3MiB of 16MiB.*0\.0 +3MiB`).MatchString(frames.String())
	})
	has := func(url string, lines ...string) {
		t.Helper()
		_, body := fetch(url + "/metrics")
		for _, line := range lines {
			if !strings.Contains(body, "\niofwd_"+line) {
				t.Errorf("%s lacks %q", url, line)
			}
		}
	}
	has(urls[0], "cache_dirty_bytes 3.145728e+06", "cache_high_watermark_bytes 8.388608e+06", `call_duration_seconds_count{call="write"} 3`)
	testbed.OK(t, f.Close())
	run(t, d.cn("cat", "f")...)
	has(urls[0], "cache_dirty_bytes 0", `backend_size_bytes_sum{call="write"} 3.145728e+06`, "cache_prefetches_used_total", "cache_hits_total")
	has(urls[1], "cache_replayed_bytes_total 0", "cache_stalls_total 0", "mpi_open_files 0")

	for _, url := range urls {
		if status, body := fetch(url + "/healthz"); status != http.StatusOK {
			t.Errorf("%s: %d %s", url, status, body)
		}
	}
	d.kill()
	testbed.Eventually(t, "the agent says that it is unwell", func() bool {
		status, _ := fetch(urls[1] + "/healthz")
		return status == http.StatusServiceUnavailable
	})
}

func TestTheReportStandsByItself(t *testing.T) {
	testbed.Lengthy(t)
	t.Parallel()
	dir := t.TempDir() + "/new"
	run(t, "cnclient", "bench", "papers", "--quick", "--out", dir)
	var report eval.Report
	testbed.OK(t, json.Unmarshal(testbed.Must(os.ReadFile(dir+"/results.json")), &report))
	page, n := string(testbed.Must(os.ReadFile(dir+"/report.html"))), len(report.Experiments)
	if n < 8 || strings.Count(page, "<svg") != n || strings.Count(page, `class="verdict`) != n || regexp.MustCompile(`(src|href)=`).MatchString(page) {
		t.Errorf("the page does not have %d charts and verdicts, or refers to something", n)
	}
}
