package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/iofwd/iofwd/internal/cli"
)

func catCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "cat PATH...", Short: "Print forwarded files", Args: cli.Args(1, -1)}
	return eachPath(cmd, func(j *job, name string) error {
		f, err := j.client.Open(j.ctx, name)
		if err != nil {
			return err
		}
		_, err = f.WriteTo(j.OutOrStdout())
		return cmp.Or(err, f.Close())
	})
}

func mkdirCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "mkdir [-p] PATH...", Short: "Make forwarded directories", Args: cli.Args(1, -1)}
	parents := cmd.Flags().BoolP("parents", "p", false, "make missing parents too, and accept a directory that exists")
	return eachPath(cmd, func(j *job, name string) error {
		if *parents {
			return j.client.MkdirAll(j.ctx, name, 0o777)
		}
		return j.client.Mkdir(j.ctx, name, 0o777)
	})
}

func rmCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "rm [-r] [-f] PATH...", Short: "Remove forwarded files and empty directories", Args: cli.Args(1, -1)}
	recursive := cmd.Flags().BoolP("recursive", "r", false, "remove directories with all that is in them")
	force := cmd.Flags().BoolP("force", "f", false, "accept a path that does not exist")
	return eachPath(cmd, func(j *job, name string) error {
		if base := path.Base(name); name != "" && (base == "/" || base == "." || base == "..") {
			return fmt.Errorf("refusing to remove %s: name the files or directories in it", name)
		}
		err := j.client.Remove(j.ctx, name)
		switch {
		case errors.Is(err, syscall.ENOTEMPTY) && *recursive:
			return j.client.RemoveAll(j.ctx, name)
		case errors.Is(err, syscall.ENOTEMPTY):
			return fmt.Errorf("%w (-r removes all that is in it)", err)
		case errors.Is(err, fs.ErrNotExist) && *force:
			return nil
		}
		return err
	})
}

func mvCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "mv SRC... DST", Short: "Rename forwarded files, or move them into a directory", Args: cli.Args(2, -1),
	}
	return withClient(cmd, func(j *job, args []string) error {
		sources, dst := args[:len(args)-1], forwarded(args[len(args)-1])
		info, err := j.client.Stat(j.ctx, dst)
		into := err == nil && info.IsDir()
		if len(sources) > 1 && !into {
			return fmt.Errorf("cannot move several files to %s, which is not a directory", dst)
		}
		taken := map[string]bool{}
		for _, src := range sources {
			src, to := forwarded(src), dst
			if into {
				to = join(dst, path.Base(src))
			}
			if taken[to] {
				j.check(fmt.Errorf("will not overwrite %s, which was just moved there, with %s", to, src))
				continue
			}
			err := j.client.Rename(j.ctx, src, to)
			taken[to] = err == nil
			j.check(err)
		}
		return nil
	})
}
