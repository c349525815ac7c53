package fskind

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// A Mount is one line of the kernel's table of mounts.
type Mount struct {
	ID      string
	Point   string
	Type    string
	Source  string
	Options []string
}

// Has reports whether the mount has any of the options.
func (m *Mount) Has(options ...string) bool {
	return slices.ContainsFunc(options, func(o string) bool { return slices.Contains(m.Options, o) })
}

var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`, `\043`, "#").Replace

// mountOf returns the mount that fd is open on. It is zero if the table lacks it, as it does in a chroot
// and after a lazy unmount.
func mountOf(fd int) Mount {
	info, _ := os.ReadFile(fmt.Sprint("/proc/self/fdinfo/", fd))
	_, rest, _ := bytes.Cut(info, []byte("mnt_id:"))
	id, _, _ := strings.Cut(strings.TrimSpace(string(rest)), "\n")
	table, _ := os.ReadFile("/proc/self/mountinfo")
	return findMount(string(table), id)
}

// MountPoint returns where the file system that holds a directory is mounted, or nothing if that is unknown.
func MountPoint(dir string) (string, error) {
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", &os.PathError{Op: "open", Path: dir, Err: err}
	}
	defer func() { _ = unix.Close(fd) }()
	return mountOf(fd).Point, nil
}

func findMount(table, id string) Mount {
	for line := range strings.Lines(table) {
		before, after, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " - ")
		mount, system := strings.Split(before, " "), strings.Split(after, " ")
		if mount[0] == id && len(mount) >= 6 && len(system) >= 3 {
			return Mount{id, unescape(mount[4]), system[0], unescape(system[1]), strings.Split(mount[5]+","+system[2], ",")}
		}
	}
	return Mount{}
}

// Within reports whether path is dir or lies below it. Both must be clean and absolute.
func Within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// missingMount returns a mount point in fstab that lies above path but below the mount that holds path
// now. Such a file system is meant to be there, and is not.
func missingMount(fstab, path, point string) string {
	for line := range strings.Lines(fstab) {
		fields := strings.Fields(line)
		if len(fields) < 2 || strings.HasPrefix(fields[0], "#") || !strings.HasPrefix(fields[1], "/") {
			continue
		}
		if wanted := strings.TrimSuffix(unescape(fields[1]), "/"); Within(path, wanted) && len(wanted) > len(point) {
			return wanted
		}
	}
	return ""
}
