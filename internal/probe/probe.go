// Package probe tries out, in a directory of its own, what iofwd needs of a file system. It adds what package
// fskind knows and one node cannot try, such as how far a lock reaches.
package probe

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/fskind"
)

// A Result says how a file system stands on one topic.
type Result string

// The results.
const (
	Works    Result = "works"
	Handled  Result = "handled" // it differs from a local disk, and iofwd makes up for that
	Missing  Result = "missing" // programs must do without it, and get an error
	Caution  Result = "caution" // data can go wrong unless the administrator sees to it
	Failed   Result = "failed"  // iofwd cannot write there
	NotTried Result = "not tried"
)

// A Finding is one row of a report.
type Finding struct {
	Topic  fskind.Topic `json:"topic"`
	Result Result       `json:"result"`
	Found  string       `json:"found,omitempty"`
	Iofwd  string       `json:"iofwd,omitempty"`  // what iofwd does about it
	Change string       `json:"change,omitempty"` // what the administrator can do
}

// A Report describes a directory.
type Report struct {
	Root       string    `json:"root"`
	FileSystem string    `json:"file_system"`
	MountPoint string    `json:"mount_point"`
	Stripe     int64     `json:"stripe_size"`
	Findings   []Finding `json:"findings"`
}

// Failed reports whether iofwd cannot work there.
func (r *Report) Failed() bool {
	return slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Result == Failed })
}

// A trial is what one probe has to work with: an empty directory with the file "f" in it.
type trial struct {
	kind      *fskind.Kind
	dir, path string
	file      *os.File
}

// Run probes root. It leaves nothing behind, and where it may not write, it reports only what is known.
func Run(root string) (_ *Report, err error) {
	if root, err = filepath.Abs(root); err != nil {
		return nil, err
	}
	fd, err := unix.Open(root, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	var kind *fskind.Kind
	if err == nil {
		kind, err = fskind.Of(fd)
		_ = unix.Close(fd)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot check %s: %w", root, err)
	}
	work, unwritable := os.MkdirTemp(root, ".iofwd-check-")
	if unwritable == nil {
		defer func() { err = errors.Join(err, removeAll(work)) }()
	}
	r := &Report{Root: root, FileSystem: kind.Name, MountPoint: kind.Point, Stripe: kind.Stripe}
	for i, p := range probes {
		f := Finding{Result: NotTried}
		switch {
		case !p.writes:
			f = p.try(&trial{kind: kind})
		case unwritable == nil:
			f = run(p.try, kind, filepath.Join(work, fmt.Sprint(i)))
		case p.topic == topicData:
			f.Found, f.Change = "cannot write there: "+cause(unwritable), "check as a user who may write, or serve it with --read-only"
		}
		f.Topic = p.topic
		if at := slices.IndexFunc(kind.Cautions, func(c fskind.Caution) bool { return c.Topic == p.topic }); at >= 0 && f.Result != Failed {
			f.Result, f.Found, f.Change = Caution, join(kind.Cautions[at].Problem, f.Found), kind.Cautions[at].Remedy
		}
		r.Findings = append(r.Findings, f)
	}
	return r, nil
}

func run(try func(*trial) Finding, kind *fskind.Kind, dir string) Finding {
	t := &trial{kind: kind, dir: dir, path: dir + "/f"}
	err := os.Mkdir(dir, 0o700)
	if err == nil {
		t.file, err = os.OpenFile(t.path, os.O_CREATE|os.O_RDWR, 0o600)
	}
	if err != nil {
		return failed(err)
	}
	defer func() { _ = t.file.Close() }() // the probe that writes has synced
	return try(t)
}

// removeAll tries again, since a network file system may hide a file for a moment after its close.
func removeAll(dir string) (err error) {
	for range 100 {
		if err = os.RemoveAll(dir); !errors.Is(err, unix.ENOTEMPTY) && !errors.Is(err, unix.EBUSY) {
			break
		}
		_ = unix.Nanosleep(&unix.Timespec{Nsec: 10e6}, nil)
	}
	return err
}

func failed(err error) Finding { return Finding{Result: Failed, Found: cause(err)} }

// cause leaves out the names of the probe's own files.
func cause(err error) string {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return errno.Error()
	}
	return err.Error()
}

func join(first, second string) string {
	if first != "" && second != "" {
		return first + "; " + second
	}
	return cmp.Or(first, second)
}
