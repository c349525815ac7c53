package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const sample = `# Ångström's cluster
version = 1
client.timeout = "1m"

[serve]
cache = 1_024
read_only = true

[mount]
timeout = "2m"

[[pset]]
name = "a"
nodes = """cn[008-010,064],
  Login1.example.org"""
ion = "ion1"

[[pset]]
nodes = ["gpu[1-2]-ib[0-1]"]
ion = "ion2:7700"

[[pset]]
nodes = "fat"
ion = "ion3"
failover = ["spare", "ion1"]
`

func load(t *testing.T, content string) (*File, error) {
	path := filepath.Join(t.TempDir(), "c.toml")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	f, err := Load(path)
	if err == nil {
		f.Path = ""
	}
	return f, err
}

func TestHostsFindTheirNodes(t *testing.T) {
	f, err := load(t, sample)
	if err != nil {
		t.Fatal(err)
	}
	for host, want := range map[string]string{
		"cn009": "ion1 ion2:7700 ion3", "CN064.example.org": "ion1 ion2:7700 ion3", "login1": "ion1 ion2:7700 ion3",
		"gpu2-ib0": "ion2:7700 ion3 ion1", "fat": "ion3 spare ion1", "cn9": "", "cn011": "",
	} {
		if got, err := f.Addresses(host); strings.Join(got, " ") != want || (err != nil) != (want == "") {
			t.Errorf("%s has %v: %v", host, got, err)
		}
	}
	want := map[string]Setting{"cache": {"1024", 6}, "read-only": {"true", 7}, "timeout": {"2m", 10}}
	if got := f.Settings("serve", "client", "mount"); !reflect.DeepEqual(got, want) || f.AddressOf("ion2.example.org") != "ion2:7700" || f.AddressOf("fat") != "" {
		t.Errorf("got %v", got)
	}
}

func TestEncodingsMakeNoDifference(t *testing.T) {
	want, _ := load(t, sample)
	windows := strings.ReplaceAll(sample, "\n", "\r\n")
	forms := []string{"\ufeff" + sample, windows, "\ufeff" + windows, strings.ReplaceAll(sample, "\n", "\r"), strings.TrimSpace(sample)}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			form, _ := unicode.UTF16(order, mark).NewEncoder().String(windows)
			forms = append(forms, form)
		}
	}
	for i, form := range forms {
		if got, err := load(t, form); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("form %d: %v", i, err)
		}
	}
}

func TestMistakesAreRefusedWithTheirLine(t *testing.T) {
	for added, want := range map[string]string{
		"colour = 1":                           `line 26: unknown key "colour" in [[pset]]`,
		"[[pset]]\nion = 'x'\nnodes = 'CN010'": `line 28: host cn010 is in pset "a" (line 12) already`,
		"[[pset]]\nion = 'x'":                  "line 26: a pset needs",
		"[[pset]]\nion = 'x:y'":                "line 27: address",
		"[[pset]]\nnodes = 'n[9-1]'":           "line 27: host list \"n[9-1]\": the range 9-1 runs backwards",
		"[[pset]]\nnodes = 'n[1-2'":            "line 27: host list",
		"[[pset]]\nnodes = 'n[0-999999999]'":   "more hosts than the limit",
		"[[pset]]\nnodes = 'n[1-999]-[1-999]'": "more hosts than the limit",
		"[server]":                             `line 26: unknown table "server"`,
		"ion = 'again'":                        "line 26: ",
		"name = unquoted":                      "line 26: ",
		"name = {a = 1}":                       "line 26: pset.name must be a value",
		strings.Repeat("# padding\n", 500_000): "larger than the limit",
	} {
		if _, err := load(t, sample+added); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q gives %v, want %q", added, err, want)
		}
	}
	for content, want := range map[string]string{"version = 2": "line 1: the file has version 2", "\ncache = 1": `line 2: unknown key "cache"`, "[pset]": "[[pset]]"} {
		if _, err := load(t, content); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", content, err, want)
		}
	}
}

func TestTheExampleIsValid(t *testing.T) {
	if f, err := Load("../../examples/config.toml"); err != nil || len(f.Nodes()) != 2 {
		t.Error(err)
	}
}
