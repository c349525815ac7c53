package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/internal/cli"
	"github.com/iofwd/iofwd/internal/umask"
	"github.com/iofwd/iofwd/zoidfs"
)

// parallelFiles is how many files are copied at once, so that their round trips
// and syncs overlap. Within a file, the cache keeps the pipeline full.
const parallelFiles = 16

// A copier first walks the sources, making directories and links, and then
// copies the files.
type copier struct {
	*job
	recursive, preserve bool

	files []transfer
	dirs  []transfer      // whose attributes are set last; parents first
	taken map[string]bool // the destinations of files and links
	bytes int64

	bar      *progressbar.ProgressBar // nil unless on a terminal
	report   sync.Mutex
	hopeless atomic.Bool // no I/O node answers
}

type transfer struct {
	src, dst location
	info     fs.FileInfo
}

func cpCommand() *cobra.Command {
	var c copier
	cmd := &cobra.Command{
		Use:   "cp [-r] [-p] SRC... DST",
		Short: "Copy files to, from or between forwarded paths",
		Long: "Copy files to, from or between forwarded paths, which are written " + scheme + "/path.\n" +
			"If DST is a directory, the sources are copied into it. When cp succeeds, what it\n" +
			"wrote to forwarded paths is on the back end's stable storage. With --close=mirrored\n" +
			"it is in the memory of two I/O nodes, which go on to store it.",
		Example: "  cnclient cp -r --ion ion1:7600 results " + scheme + "/run42",
		Args:    cli.Args(2, -1),
	}
	cmd.Flags().BoolVarP(&c.recursive, "recursive", "r", false, "copy directories, and symbolic links as links")
	cmd.Flags().BoolVarP(&c.preserve, "preserve", "p", false, "keep permissions and modification times exactly")
	return withClient(cmd, func(j *job, args []string) error {
		c.job = j
		return c.run(args[:len(args)-1], locate(j.client, args[len(args)-1]))
	})
}

func (c *copier) run(sources []string, dst location) error {
	if !dst.isForwarded() && slices.ContainsFunc(sources, func(arg string) bool { return !locate(c.client, arg).isForwarded() }) {
		return fmt.Errorf("both source and destination are local: write a forwarded path as %s/path", scheme)
	}
	info, err := dst.Stat(c.ctx, dst.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	into := err == nil && info.IsDir()
	if len(sources) > 1 && !into {
		return fmt.Errorf("cannot copy several files to %v, which is not a directory", dst)
	}
	c.taken = map[string]bool{}
	for _, arg := range sources {
		t := transfer{src: locate(c.client, arg), dst: dst}
		if base := path.Base(t.src.path); into && base != "/" && base != "." && base != ".." {
			t.dst = dst.child(base)
		}
		c.fail(c.planSource(t))
	}

	c.copyFiles()
	for _, t := range slices.Backward(c.dirs) {
		c.fail(c.setAttributes(t))
	}
	return nil
}

func (c *copier) fail(err error) {
	if err == nil {
		return
	}
	c.report.Lock()
	defer c.report.Unlock()
	if errors.Is(err, zoidfs.ErrUnreachable) && c.hopeless.Swap(true) {
		return
	}
	if c.bar != nil {
		_ = c.bar.Clear() // only the display depends on it
	}
	c.check(err)
}

func (c *copier) planSource(t transfer) (err error) {
	if c.recursive {
		t.info, err = t.src.Lstat(c.ctx, t.src.path)
	} else {
		t.info, err = t.src.Stat(c.ctx, t.src.path)
	}
	switch {
	case err != nil:
		return err
	case t.info.IsDir() && !c.recursive:
		return fmt.Errorf("%v is a directory (-r copies it)", t.src)
	case t.info.IsDir() && c.isWithin(t.dst, t.info):
		return fmt.Errorf("cannot copy the directory %v into itself, %v", t.src, t.dst)
	case !c.recursive: // it may be a pipe
		return c.addFile(t)
	}
	return c.plan(t)
}

// isWithin reports whether l, which need not exist, is dir or lies below it.
func (c *copier) isWithin(l location, dir fs.FileInfo) bool {
	if _, err := l.Stat(c.ctx, l.path); err != nil {
		parent, _ := path.Split(strings.TrimRight(l.path, "/"))
		l.path = cmp.Or(parent, ".")
	}
	for below := fs.FileInfo(nil); ; l = l.child("..") {
		info, err := l.Stat(c.ctx, l.path)
		if err != nil || below != nil && sameFile(info, below) {
			return false
		}
		if below = info; sameFile(info, dir) {
			return true
		}
	}
}

// claim keeps two sources from being written into one file.
func (c *copier) claim(t transfer) error {
	if c.taken[t.dst.path] {
		return fmt.Errorf("will not copy %v to %v, where another source goes", t.src, t.dst)
	}
	c.taken[t.dst.path] = true
	return nil
}

func (c *copier) addFile(t transfer) error {
	err := c.claim(t)
	if err == nil {
		c.files, c.bytes = append(c.files, t), c.bytes+t.info.Size()
	}
	return err
}

func (c *copier) plan(t transfer) error {
	switch t.info.Mode().Type() {
	case 0:
		return c.addFile(t)
	case fs.ModeDir:
		return c.planDir(t)
	case fs.ModeSymlink:
		return c.copyLink(t)
	}
	return fmt.Errorf("cannot copy %v: it is a device, a FIFO or a socket", t.src)
}

func (c *copier) planDir(t transfer) error {
	entries, err := t.src.ReadDir(c.ctx, t.src.path)
	if err != nil {
		return err
	}
	// It must be writable until it is filled.
	const owner = 0o700
	err = t.dst.Mkdir(c.ctx, t.dst.path, t.info.Mode().Perm()|owner)
	made := err == nil
	if errors.Is(err, fs.ErrExist) {
		if info, statErr := t.dst.Stat(c.ctx, t.dst.path); statErr == nil && info.IsDir() {
			err = nil
		}
	}
	if err != nil {
		return err
	}
	if c.preserve || made && t.info.Mode()&owner != owner {
		c.dirs = append(c.dirs, t)
	}
	for _, e := range entries {
		info, err := e.Info()
		if err == nil && !c.hopeless.Load() {
			err = c.plan(transfer{t.src.child(e.Name()), t.dst.child(e.Name()), info})
		}
		c.fail(err)
	}
	return nil
}

func (c *copier) copyLink(t transfer) error {
	target, err := t.src.Readlink(c.ctx, t.src.path)
	if err = cmp.Or(err, c.claim(t)); err != nil {
		return err
	}
	if err = t.dst.Symlink(c.ctx, target, t.dst.path); !errors.Is(err, fs.ErrExist) {
		return err
	}
	// Only a link is replaced: a file there might be what this one leads to.
	if info, statErr := t.dst.Lstat(c.ctx, t.dst.path); statErr != nil || info.Mode().Type() != fs.ModeSymlink {
		return err
	}
	return cmp.Or(t.dst.Remove(c.ctx, t.dst.path), t.dst.Symlink(c.ctx, target, t.dst.path))
}

func (c *copier) copyFiles() {
	if cli.IsTerminal(c.ErrOrStderr()) && len(c.files) > 0 {
		c.bar = progressbar.NewOptions64(cmp.Or(c.bytes, -1), progressbar.OptionSetWriter(c.ErrOrStderr()),
			progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionShowCount(),
			progressbar.OptionFullWidth(), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
		defer func() { _ = c.bar.Finish() }() // only the display depends on it
	}
	var group errgroup.Group
	group.SetLimit(parallelFiles)
	for _, t := range c.files {
		group.Go(func() error {
			if !c.hopeless.Load() {
				c.fail(c.copyFile(t))
			}
			return nil
		})
	}
	_ = group.Wait() // errors have been reported
}

func (c *copier) copyFile(t transfer) error {
	in, err := t.src.open(c.ctx, t.src.path, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	out, err := c.create(t)
	if err == nil {
		err = cmp.Or(c.pump(out, in, t.info.Size()), out.Close())
	}
	if err = cmp.Or(err, in.Close()); err == nil && c.preserve {
		return c.setAttributes(t)
	}
	return err
}

func (c *copier) create(t transfer) (io.WriteCloser, error) {
	const flags = os.O_WRONLY | os.O_CREATE
	out, err := t.dst.open(c.ctx, t.dst.path, flags|os.O_EXCL, t.info.Mode().Perm())
	if !errors.Is(err, fs.ErrExist) {
		return out, err
	}
	src, srcErr := t.src.Stat(c.ctx, t.src.path)
	if dst, err := t.dst.Stat(c.ctx, t.dst.path); srcErr == nil && err == nil && sameFile(src, dst) {
		return nil, fmt.Errorf("%v and %v are the same file", t.src, t.dst)
	}
	return t.dst.open(c.ctx, t.dst.path, flags|os.O_TRUNC, t.info.Mode().Perm())
}

func (c *copier) pump(out io.Writer, in io.Reader, size int64) error {
	// Without a cache, only the requests of one call overlap.
	buf := bufpool.Get(int(min(max(size, 64<<10), 4<<20)))
	defer bufpool.Put(buf)
	for {
		n, readErr := in.Read(buf.Bytes)
		if n > 0 {
			if _, err := out.Write(buf.Bytes[:n]); err != nil {
				return err
			}
		}
		if c.bar != nil {
			_ = c.bar.Add(n) // fails if the file has grown
		}
		if readErr == io.EOF {
			return nil
		} else if readErr != nil {
			return readErr
		}
	}
}

func (c *copier) setAttributes(t transfer) error {
	// The owner is not kept, so the set-id bits are not either.
	mode := t.info.Mode() & (fs.ModePerm | fs.ModeSticky)
	if !c.preserve {
		return t.dst.Chmod(c.ctx, t.dst.path, mode&^fs.FileMode(umask.Get()))
	}
	return cmp.Or(t.dst.Chtimes(c.ctx, t.dst.path, time.Time{}, t.info.ModTime()), t.dst.Chmod(c.ctx, t.dst.path, mode))
}
