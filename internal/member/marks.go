package member

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"golang.org/x/sys/unix"
)

// A mark is a name in the state directory that the members use for a purpose of their own. It has no content. Of several
// nodes that rename or remove one, only one succeeds. These calls wait for the back end.

const markPrefix = "mark-"

func (r *Roster) directory() *directory {
	c, _, _ := r.known()
	return c.directory
}

// MakeMark makes a mark, whose name must never have been used.
func (r *Roster) MakeMark(name string) error {
	d := r.directory()
	defer d.syncNames()
	return d.link(markPrefix+name, "mark")
}

// RenameMark succeeds if there is a mark called to afterwards, which may be the same as from. It fails with
// [fs.ErrNotExist] only if there is surely none of either name.
func (r *Roster) RenameMark(from, to string) error {
	d := r.directory()
	d.refresh(markPrefix + from)
	refusal := d.call("rename", markPrefix+from, func(dir int) error { return unix.Renameat(dir, markPrefix+from, dir, markPrefix+to) })
	d.syncNames()
	switch there, err := r.HasMark(to); { // a network file system may refuse a rename that it has done
	case there:
		return nil
	case err == nil && isMissing(refusal):
		return fs.ErrNotExist
	default:
		return fmt.Errorf("cannot rename mark %s: %v", from, cmp.Or(refusal, err)) //nolint:errorlint // it must not pass for a missing mark
	}
}

// RemoveMark succeeds if the mark is gone afterwards.
func (r *Roster) RemoveMark(name string) error {
	d := r.directory()
	d.refresh(markPrefix + name)
	return d.remove(markPrefix + name)
}

// HasMark asks the file server.
func (r *Roster) HasMark(name string) (bool, error) {
	d := r.directory()
	d.refresh(markPrefix + name)
	there, err := d.exists(markPrefix + name)
	if err == nil && !there { // a file system that has gone away has no names at all
		_, err = d.list()
	}
	return there, err
}

// Marks lists the marks. There are none if the state directory has been removed.
func (r *Roster) Marks() (marks []string, err error) {
	names, err := r.directory().list()
	if errors.Is(err, unix.ENOENT) {
		return nil, nil
	}
	for _, name := range names {
		if mark, ok := strings.CutPrefix(name, markPrefix); ok {
			marks = append(marks, mark)
		}
	}
	return marks, err
}
