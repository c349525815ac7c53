// Package keyfile reads and makes the file with the secret that connections
// prove. The secret is the file's text without the white space around it, in
// whatever encoding an editor saved it; or all its bytes, if it is not text.
package keyfile

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/iofwd/iofwd/forward"
	"github.com/iofwd/iofwd/internal/text"
	"github.com/iofwd/iofwd/zoidfs"
)

const maxFile = 4096

// Path returns path, or if that is empty the default.
func Path(path string) (string, error) {
	if path = cmp.Or(path, os.Getenv("IOFWD_KEY")); path != "" {
		return path, nil
	}
	dir, err := os.UserConfigDir()
	if err != nil {
		return "", fmt.Errorf("no key file is given, and there is no default: %w", err)
	}
	return filepath.Join(dir, "iofwd", "key"), nil
}

// Load returns the key in the file at path, or in the default file.
func Load(path string) ([]byte, error) {
	path, err := Path(path)
	if err != nil {
		return nil, err
	}
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("key file %s: %w; iofwd serve creates it, and clients need the same one", path, fs.ErrNotExist)
	}
	var content []byte
	var info fs.FileInfo
	if err == nil {
		info, _ = f.Stat() // it is open
		content, err = io.ReadAll(io.LimitReader(f, maxFile+1))
		err = cmp.Or(err, f.Close())
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the key: %w", err)
	}
	key := parse(content)
	switch {
	case info.Mode().IsRegular() && info.Mode()&0o066 != 0:
		return nil, fmt.Errorf("key file %s has mode %04o, so others can read or change it: chmod 600 it, or make a new one if they may have", path, info.Mode().Perm())
	case len(content) > maxFile:
		return nil, fmt.Errorf("key file %s is larger than the limit of %d bytes", path, maxFile)
	case len(key) < forward.MinKey:
		return nil, fmt.Errorf("key file %s holds %d bytes, but a key needs at least %d", path, len(key), forward.MinKey)
	}
	return key, nil
}

func parse(content []byte) []byte {
	decoded, err := text.Decode(content)
	if err != nil || !utf8.Valid(decoded) || bytes.ContainsFunc(decoded, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }) {
		return content
	}
	return []byte(strings.Join(strings.Fields(string(decoded)), " "))
}

// LoadOrCreate is Load, but first makes a new key if the file is missing. Daemons
// that start together on a shared home directory end up with the same one.
func LoadOrCreate(path string) (key []byte, created bool, err error) {
	if key, err = Load(path); !errors.Is(err, fs.ErrNotExist) {
		return key, false, err
	}
	path, _ = Path(path) // it worked for Load
	if err = create(path); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, false, fmt.Errorf("cannot create key file %s: %w", path, err)
	}
	created = err == nil
	key, err = Load(path)
	return key, created, err
}

// create lets nobody see the file before it is whole, where links allow that.
func create(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	var secret [32]byte
	_, _ = rand.Read(secret[:]) // never fails
	content := hex.EncodeToString(secret[:]) + "\n"
	draft := path + "." + rand.Text()
	if err := writeNew(draft, content, nil); err != nil {
		return err
	}
	err := os.Link(draft, path)
	if err != nil && !errors.Is(err, fs.ErrExist) {
		err = writeNew(path, content, nil)
	}
	return errors.Join(err, os.Remove(draft))
}

// Give writes a user's key to a new file. If root does that, the file is the user's.
func Give(path string, key []byte, u zoidfs.User) error {
	owner := &u
	if os.Geteuid() != 0 {
		owner = nil
	}
	return writeNew(path, string(key)+"\n", owner)
}

func writeNew(path, content string, owner *zoidfs.User) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if _, err = f.WriteString(content); err == nil && owner != nil {
		err = f.Chown(int(owner.UID), int(owner.GID))
	}
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
