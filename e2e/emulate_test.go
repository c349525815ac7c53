package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

func TestTheEmulatorTakesItsParametersFromEverywhere(t *testing.T) {
	t.Parallel()
	const model = "bgp,servers=2,stripe=2M,rate=25M,latency=2ms,call=1ms"
	good, bad := t.TempDir()+"/good.toml", t.TempDir()+"/bad.toml"
	testbed.OK(t, os.WriteFile(good, []byte("[serve]\nemulate = '"+model+"'\n"), 0o600))
	testbed.OK(t, os.WriteFile(bad, []byte("[serve]\nemulate = 'bgp,rate=0'\n"), 0o600))
	for source, d := range map[string]*daemon{
		"flag":     serve(t, t.TempDir(), "--emulate", model),
		"variable": serveUnder(t, []string{"env", "IOFWD_EMULATE=" + model}, t.TempDir()),
		"file":     serve(t, t.TempDir(), "--config", good),
	} {
		run(t, d.cn("cp", good, "iofwd:/copy")...)
		testbed.Holds(t, d.root+"/copy", testbed.Must(os.ReadFile(good)))
		if stripe := d.status().Stripe; stripe != 2<<20 {
			t.Errorf("by the %s, the stripe is %d", source, stripe)
		}
	}
	refused(t, `line 2: invalid value "bgp,rate=0" for emulate: rate=0: it must be from`, "iofwd", "serve", "--config", bad)
	refused(t, `for IOFWD_EMULATE: the emulator has no parameter "x"`, "env", "IOFWD_EMULATE=bgp,x=1", bin+"/iofwd", "serve")

	bench := []string{"cnclient", "bench", "simpario", "--ranks=2", "--record=1K", "--compute=0", "--variants=cached", "--emulate"}
	for value, want := range map[string]string{
		model:  "2 servers, 2MiB stripes, 2ms + 25MiB/s a request, 1ms a sync or a name call.",
		"none": "The back end is a real directory.",
	} {
		if out := run(t, append(bench, value)...); !strings.Contains(out, want) {
			t.Errorf("with %s, the benchmark prints %q", value, out)
		}
	}
	refused(t, "call=soon: not a length of time", append(bench, "bgp,call=soon")...)
}
