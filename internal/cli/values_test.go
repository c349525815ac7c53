package cli

import (
	"testing"
	"time"
)

func TestSize(t *testing.T) {
	for text, want := range map[string]Size{
		"0": 0, "4096": 4096, "10B": 10, "512M": 512 << 20, "512MiB": 512 << 20, "512mb": 512 << 20, "512Mi": 512 << 20,
		" 512 MiB ": 512 << 20, "1.5g": 3 << 29, ".5K": 512, "2T": 2 << 40,
		"": -1, "M": -1, "-1M": -1, "1.5": -1, "12X": -1, "1e3": -1, "NaN": -1, "1,5g": -1, "99999P": -1, "0.0001K": -1, "1MM": -1,
	} {
		got := Size(-1)
		if err := got.Set(text); got != want || (err == nil) != (want >= 0) {
			t.Errorf("%q gives %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestShare(t *testing.T) {
	for text, want := range map[string]Size{
		"50%": 2048, "50": 2048, "12.5 %": 512, "0": 0, "1K": 1024, "101%": -1, "0.5": -1, "-5%": -1, "1K%": -1, "half": -1,
	} {
		var s Share
		if err := s.Set(text); (err == nil) != (want >= 0) || err == nil && s.Of(4096) != want {
			t.Errorf("%q gives %d, %v; want %d", text, s.Of(4096), err, want)
		}
	}
}

func TestDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{"0.5": time.Second / 2, "0": 0, "5m": 5 * time.Minute, "1 s": time.Second, "-1s": -1, "soon": -1} {
		got := Duration(-1)
		if err := got.Set(text); time.Duration(got) != want || (err == nil) != (want >= 0) {
			t.Errorf("%q gives %v, %v; want %v", text, got, err, want)
		}
	}
}

func TestPrintable(t *testing.T) {
	for text, want := range map[string]string{`naïve "x"`: `naïve "x"`, "a\x1b[2J\"\xff\n": `a\x1b[2J"\xff\n`} {
		if got := Printable(text); got != want {
			t.Errorf("%q gives %s, want %s", text, got, want)
		}
	}
}
