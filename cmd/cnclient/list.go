package main

import (
	"bufio"
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/zoidfs"
)

func lsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "ls [-l] [PATH...]", Short: "List forwarded directories"}
	long := cmd.Flags().BoolP("long", "l", false, "show mode, links, owner, size and time")
	return withClient(cmd, func(j *job, args []string) error {
		if len(args) == 0 {
			args = []string{"/"}
		}
		for i, arg := range args {
			heading := ""
			if len(args) > 1 {
				heading = "\n"[:min(i, 1)] + cli.Printable(arg) + ":\n"
			}
			j.check(j.list(forwarded(arg), heading, *long))
		}
		return nil
	})
}

func (j *job) list(name, heading string, long bool) error {
	info, err := j.client.Stat(j.ctx, name)
	if err != nil || !info.IsDir() {
		if info, err = j.client.Lstat(j.ctx, name); err != nil {
			return err
		}
	}
	out := bufio.NewWriter(j.OutOrStdout())
	escape := func(s string) string { return s }
	if cli.IsTerminal(j.OutOrStdout()) {
		escape = cli.Printable
	}
	line := func(shown, path string, info fs.FileInfo) {
		if long {
			a := info.Sys().(*zoidfs.Attr)
			fmt.Fprintf(out, "%-11v %3d %5d %5d %12d %s ", info.Mode(), a.Nlink, a.UID, a.GID, a.Size, a.Mtime.Format("2006-01-02 15:04"))
			if a.IsSymlink() {
				target, err := j.client.Readlink(j.ctx, path)
				j.check(err)
				shown += " -> " + target
			}
		}
		fmt.Fprintln(out, escape(shown))
	}
	if !info.IsDir() {
		line(name, name, info)
		return out.Flush()
	}
	entries, err := j.client.ReadDir(j.ctx, name)
	if err != nil {
		return err
	}
	fmt.Fprint(out, heading)
	for _, e := range entries {
		info, err := e.Info()
		if err != nil && long {
			j.check(err)
			continue
		}
		line(e.Name(), join(name, e.Name()), info)
	}
	return out.Flush()
}

// A description is what stat shows.
type description struct {
	Path   string    `json:"path"`
	Type   string    `json:"type"`
	Target string    `json:"target,omitempty"`
	Size   int64     `json:"size"`
	Mode   string    `json:"mode"`
	Links  uint32    `json:"links"`
	UID    uint32    `json:"uid"`
	GID    uint32    `json:"gid"`
	Inode  uint64    `json:"inode"`
	Atime  time.Time `json:"atime"`
	Mtime  time.Time `json:"mtime"`
	Ctime  time.Time `json:"ctime"`
}

func statCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "stat PATH...", Short: "Describe forwarded files", Args: cli.Args(1, -1)}
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object for each path")
	return eachPath(cmd, func(j *job, name string) error {
		info, err := j.client.Lstat(j.ctx, name)
		if err != nil {
			return err
		}
		a := info.Sys().(*zoidfs.Attr)
		d := description{
			Path: name, Type: "special", Size: a.Size, Mode: fmt.Sprintf("%04o", a.Mode&0o7777), Links: a.Nlink,
			UID: a.UID, GID: a.GID, Inode: a.Ino, Atime: a.Atime, Mtime: a.Mtime, Ctime: a.Ctime,
		}
		switch {
		case a.IsRegular():
			d.Type = "file"
		case a.IsDir():
			d.Type = "directory"
		case a.IsSymlink():
			d.Type = "symlink"
			if d.Target, err = j.client.Readlink(j.ctx, name); err != nil {
				return err
			}
		}
		if *asJSON {
			return cli.PrintJSON(j.OutOrStdout(), d)
		}
		return d.print(j.OutOrStdout())
	})
}

func (d *description) print(w io.Writer) error {
	const layout = "2006-01-02 15:04:05.000000000 -0700"
	kind := d.Type
	if d.Target != "" {
		kind += " to " + strconv.Quote(d.Target)
	}
	_, err := fmt.Fprintf(w, "%s\n  type      %s\n  size      %d\n  mode      %s\n  owner     %d:%d\n  links     %d\n  inode     %d\n"+
		"  accessed  %s\n  modified  %s\n  changed   %s\n",
		cli.Printable(d.Path), kind, d.Size, d.Mode, d.UID, d.GID, d.Links, d.Inode,
		d.Atime.Format(layout), d.Mtime.Format(layout), d.Ctime.Format(layout))
	return err
}
