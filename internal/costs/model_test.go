package costs

import (
	"strings"
	"testing"
	"time"
)

func TestParse(t *testing.T) {
	const ms = time.Millisecond
	for text, want := range map[string]Model{
		"bgp":    {Servers: 4, Stripe: 4 << 20, Latency: 2 * ms, Bandwidth: 100 << 20},
		"lustre": {Servers: 16, Stripe: 512 << 10, Latency: ms, Bandwidth: 25 << 20, Revocation: 10 * ms},
		"bgp,servers=8,stripe=1M,rate=25M,latency=3ms,call=1ms,revocation=4ms": {8, 1 << 20, 3 * ms, 25 << 20, 4 * ms, ms},
		" lustre, rate = 1.5 GiB/s, call=0.25, revocation=0 ":                  {16, 512 << 10, ms, 3 << 29, 0, 250 * ms},
		"bgp,servers=1,stripe=4K,rate=1K,latency=0":                            {1, 4 << 10, 0, 1 << 10, 0, 0},
		"bgp,servers=4096,stripe=1G,rate=1T,latency=1m":                        {4096, 1 << 30, time.Minute, 1 << 40, 0, 0},
	} {
		if got, err := Parse(text); err != nil || got != want {
			t.Errorf("%q is %#v, %v; want %#v", text, got, err, want)
		}
	}
}

func TestParseNamesWhatIsWrong(t *testing.T) {
	for text, want := range map[string]string{
		"":                                 `no emulator preset is named ""`,
		"gpfs,call=1ms":                    `no emulator preset is named "gpfs" (there are: bgp, lustre)`,
		"servers=4":                        "a preset comes first",
		"bgp;servers=4":                    "a comma before each parameter",
		"bgp,":                             `"" after a comma is not NAME=VALUE`,
		"bgp,rate=2,5M":                    "rate=2: it must be from 1KiB to 1TiB",
		"bgp,call=1,5ms":                   `"5ms" after a comma is not NAME=VALUE`,
		"bgp,speed=1M":                     `no parameter "speed" (there are: call, latency, rate, revocation, servers, stripe)`,
		"bgp,call=1ms,call=2ms":            "call is given twice",
		"bgp,servers=0":                    "servers=0: not a whole number from 1 to 4096",
		"bgp,servers=4097":                 "from 1 to 4096",
		"bgp,servers=1.5":                  "not a whole number",
		"bgp,servers=99999999999999999999": "from 1 to 4096",
		"bgp,stripe=0":                     "stripe=0: it must be from 4KiB to 1GiB",
		"bgp,stripe=2G":                    "from 4KiB to 1GiB",
		"bgp,stripe=":                      "stripe=: not a size",
		"bgp,rate=-1M":                     "rate=-1M: not a size",
		"bgp,rate=99999P":                  "too large",
		"bgp,latency=-1ms":                 "latency=-1ms: not a length of time",
		"bgp,call=61s":                     "call=61s: it must be at most 60 seconds",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}
