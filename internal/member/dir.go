package member

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/fskind"
)

const (
	// DefaultDir is the name of the state directory in the exported one.
	DefaultDir = ".iofwd"
	// KeyDirPrefix begins the name of each directory, within the state directory, that holds the files of
	// the daemons with one key.
	KeyDirPrefix = ".iofwd-members-"

	// format is the version of all that the state directory holds. It is the target of the link formatName.
	format     = 1
	formatName = "format"
)

// makeStateDir checks or makes the state directory and, in it, the directory for a key. It returns the latter.
func makeStateDir(parent *directory, name string, key []byte) (*directory, error) {
	state, err := parent.ownSubdirectory(name)
	if err != nil {
		return nil, err
	}
	defer state.close()
	if err := cmp.Or(CheckKind(state.kind), state.checkFormat()); err != nil {
		return nil, err
	}
	if err := state.makePrivate(); err != nil {
		return nil, err
	}
	return state.ownSubdirectory(fmt.Sprintf("%s%x", KeyDirPrefix, sign(key, "directory", nil)[:12]))
}

// CheckKind says why a file system cannot hold a state directory, as far as its type tells.
func CheckKind(k *fskind.Kind) error {
	if k.CreatesMayRace {
		return fmt.Errorf("on this file system (%s) an exclusive create is not known to exclude other nodes", k.Name)
	}
	return nil
}

// CheckRoot says why daemons that export a file system cannot work together, if they cannot.
func CheckRoot(k *fskind.Kind) error {
	if k.Identity == fskind.None {
		return errors.New("each mount of the back end makes up its own inode numbers, so handles differ between nodes")
	}
	if slices.ContainsFunc(k.Cautions, func(c fskind.Caution) bool { return c.Topic == fskind.TopicMount }) {
		return errors.New("the back end is not mounted yet")
	}
	return nil
}

// ownSubdirectory opens a directory of the daemon's user, and makes it if it is missing.
func (d *directory) ownSubdirectory(name string) (*directory, error) {
	unmade := d.call("mkdir", name, func(dir int) error { return unix.Mkdirat(dir, name, 0o700) })
	d.refresh(name)
	var st unix.Stat_t
	err := d.call("stat", name, func(dir int) error { return unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW) })
	switch {
	case err != nil && unmade != nil:
		return nil, unmade
	case err != nil:
		return nil, err
	case st.Mode&unix.S_IFMT != unix.S_IFDIR:
		return nil, fmt.Errorf("%s is not a directory", filepath.Join(d.path, name))
	}
	fd, err := d.open(name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err == nil {
		sub := d.subdirectory(fd, name)
		if err = unix.Fstat(fd, &st); err == nil {
			sub.kind, err = fskind.Of(fd)
		}
		if err == nil && int(st.Uid) == os.Geteuid() {
			return sub, nil
		}
		sub.close()
	}
	if int(st.Uid) == os.Geteuid() {
		return nil, err
	}
	if unmade == nil { // the file system squashes the daemon's user, and would keep a daemon that it trusts out
		_ = d.call("rmdir", name, func(dir int) error { return unix.Unlinkat(dir, name, unix.AT_REMOVEDIR) })
	}
	return nil, fmt.Errorf("%s belongs to user %d, and the daemon runs as user %d", filepath.Join(d.path, name), st.Uid, os.Geteuid())
}

// checkFormat gives an empty directory its format. It also tries the exclusive create by which epochs are won.
func (d *directory) checkFormat() error {
	// The listing comes first, since another daemon may be making the format and then its files.
	names, err := d.list()
	if err != nil {
		return err
	}
	ours := strconv.Itoa(format)
	if len(names) == 0 {
		if err := d.link(formatName, ours); err != nil && !errors.Is(err, unix.EEXIST) {
			return err
		}
	}
	found, err := d.readLink(formatName)
	switch {
	case isMissing(err), errors.Is(err, unix.EINVAL):
		return fmt.Errorf("%s is not a state directory, and holds other files", d.path)
	case err != nil:
		return err
	case found != ours:
		return fmt.Errorf("%s has format %q, and this version of iofwd knows only format %d", d.path, found, format)
	}
	switch err := d.link(formatName, ours); {
	case err == nil:
		return fmt.Errorf("in %s an exclusive create succeeds although the name exists", d.path)
	case !errors.Is(err, unix.EEXIST):
		return err
	}
	// A mount that has become read-only gives EEXIST too.
	return d.call("write", "", func(dir int) error { return unix.Faccessat(dir, ".", unix.W_OK, 0) })
}

func (d *directory) makePrivate() error {
	return d.call("chmod", "", func(dir int) error {
		var st unix.Stat_t
		if err := unix.Fstat(dir, &st); err != nil || st.Mode&0o777 == 0o700 {
			return err
		}
		return unix.Fchmod(dir, 0o700)
	})
}

// sign returns a digest that only a holder of the key can make, and that is valid only under that name.
func sign(key []byte, name string, content []byte) []byte {
	mac := hmac.New(sha256.New, key)
	fmt.Fprintf(mac, "iofwd members %d\x00%s\x00%s", format, name, content)
	return mac.Sum(nil)
}

// seal returns what a file holds: the content, and then its signature.
func seal(key []byte, name string, content []byte) []byte {
	return slices.Concat(content, sign(key, name, content))
}

// unseal fails for a file that is torn or forged.
func unseal(key []byte, name string, sealed []byte) (content []byte, ok bool) {
	end := len(sealed) - sha256.Size
	if end < 0 || !hmac.Equal(sealed[end:], sign(key, name, sealed[:end])) {
		return nil, false
	}
	return sealed[:end], true
}
