package keyfile

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/iofwd/iofwd/internal/testbed"
)

func TestDaemonsThatStartTogetherShareOneKey(t *testing.T) {
	home := t.TempDir()
	t.Setenv("XDG_CONFIG_HOME", home)
	t.Setenv("IOFWD_KEY", "")
	keys := make([][]byte, 8)
	var group sync.WaitGroup
	for i := range keys {
		group.Go(func() { keys[i], _, _ = LoadOrCreate("") })
	}
	group.Wait()
	for _, key := range keys {
		if len(key) != 64 || !bytes.Equal(key, keys[0]) {
			t.Fatalf("keys: %q", keys)
		}
	}
	entries := testbed.Must(os.ReadDir(home + "/iofwd"))
	if len(entries) != 1 || entries[0].Name() != "key" || testbed.Must(entries[0].Info()).Mode() != 0o600 {
		t.Errorf("the directory has %v", entries)
	}
}

func load(t *testing.T, content string) (string, error) {
	path := filepath.Join(t.TempDir(), "key")
	testbed.OK(t, os.WriteFile(path, []byte(content), 0o600))
	key, err := Load(path)
	return string(key), err
}

func TestAnEditorDoesNotChangeTheKey(t *testing.T) {
	const key = "0123456789abcdef0123456789abcdef"
	utf16 := testbed.Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(key + "\r\n"))
	for _, content := range []string{key, key + "\n", "\ufeff" + key + "\r\n", "\n  " + key + "\t\n\n", utf16} {
		if got, err := load(t, content); got != key {
			t.Errorf("%q gives %q, %v", content, got, err)
		}
	}
	if binary := " \x00\xff\x80" + key + "\n"; testbed.Must(load(t, binary)) != binary {
		t.Error("a binary key was changed")
	}
}

func TestUselessKeysAreRefused(t *testing.T) {
	for content, text := range map[string]string{"": "holds 0 bytes", "short\n": "holds 5 bytes", strings.Repeat("k", 5000): "larger than the limit"} {
		if _, err := load(t, content); err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want %q", err, text)
		}
	}
}
