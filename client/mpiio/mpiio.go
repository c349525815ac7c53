// Package mpiio holds the source of the library that is preloaded into MPI programs, and
// builds it with the site's own mpicc. The library is plain C, since a Go runtime inside a
// rank would fight with MPI over signals, threads and forks. It only translates: caching,
// aggregation and recovery are the agent's.
package mpiio

import (
	"cmp"
	"context"
	"crypto/sha256"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
)

//go:embed src
var embedded embed.FS

var source, _ = fs.Sub(embedded, "src") // fails only for an invalid name

var flags = []string{"-std=gnu11", "-O2", "-fPIC", "-shared", "-pthread", "-fvisibility=hidden"}

// Library returns the path of the library for an MPI compiler. It is built on first use and
// kept in the user's cache directory. Any number of processes, on any nodes, may ask at once.
func Library(ctx context.Context, mpicc string) (string, error) {
	compiler, err := exec.LookPath(mpicc)
	if err != nil {
		return "", fmt.Errorf("no MPI compiler: %w; load the MPI module, or give --mpicc or --library", err)
	}
	name, err := libraryName(compiler)
	if err != nil {
		return "", err
	}
	dir, err := cacheDir()
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, name)
	built := func() bool { return errorOf(os.Stat(path)) == nil }
	if built() {
		return path, nil
	}
	// The lock only saves work: not every file system has one, and the rename is what is safe.
	if lock, err := os.OpenFile(filepath.Join(dir, "lock"), os.O_CREATE|os.O_RDWR, 0o600); err == nil {
		defer lock.Close() //nolint:errcheck // it holds no data
		if syscall.Flock(int(lock.Fd()), syscall.LOCK_EX) == nil && built() {
			return path, nil
		}
	}
	return path, build(ctx, compiler, path)
}

func errorOf(_ fs.FileInfo, err error) error { return err }

// libraryName changes with the source, the processor and the MPI installation.
func libraryName(compiler string) (string, error) {
	real, err := filepath.EvalSymlinks(compiler)
	if err != nil {
		return "", err
	}
	info, err := os.Stat(real)
	if err != nil {
		return "", err
	}
	digest := sha256.New()
	fmt.Fprintln(digest, runtime.GOARCH, flags, real, info.Size(), info.ModTime().Unix())
	err = fs.WalkDir(source, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			var text []byte
			text, err = fs.ReadFile(source, name)
			fmt.Fprintf(digest, "%s %d %s", name, len(text), text)
		}
		return err
	})
	return fmt.Sprintf("libiofwd-mpiio-%x.so", digest.Sum(nil)[:8]), err
}

// cacheDir returns a directory that only this user can write. Compute nodes may lack a home, and
// LD_PRELOAD cannot take a path with a space or a colon.
func cacheDir() (string, error) {
	var candidates []string
	if dir, err := os.UserCacheDir(); err == nil {
		candidates = append(candidates, filepath.Join(dir, "iofwd"))
	}
	candidates = append(candidates, filepath.Join(os.TempDir(), fmt.Sprint("iofwd-", os.Geteuid())))
	var failures error
	for _, dir := range candidates {
		err := cmp.Or(CheckPath(dir), os.MkdirAll(dir, 0o700), checkPrivate(dir))
		if err == nil {
			return dir, nil
		}
		failures = errors.Join(failures, err)
	}
	return "", fmt.Errorf("there is no directory for the library: %w", failures)
}

// CheckPath refuses a path that LD_PRELOAD would take for two.
func CheckPath(path string) error {
	if strings.ContainsAny(path, " :") {
		return fmt.Errorf("%q cannot be preloaded, since it has a space or a colon", path)
	}
	return nil
}

func checkPrivate(dir string) error {
	var st syscall.Stat_t
	if err := cmp.Or(syscall.Lstat(dir, &st), syscall.Access(dir, 2)); err != nil {
		return &fs.PathError{Op: "use", Path: dir, Err: err}
	}
	if int(st.Uid) != os.Geteuid() || st.Mode&syscall.S_IFMT == syscall.S_IFDIR && st.Mode&0o002 != 0 {
		return fmt.Errorf("%s is not this user's alone", dir)
	}
	return nil
}

func build(ctx context.Context, compiler, path string) error {
	dir, err := os.MkdirTemp(filepath.Dir(path), "build-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir) //nolint:errcheck // it only takes room
	files, err := fs.Glob(source, "*.c")
	if err = cmp.Or(err, os.CopyFS(dir, source)); err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, compiler, slices.Concat(flags, []string{"-o", "library"}, files, []string{"-ldl"})...)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s cannot build the MPI-IO library: %w: %.2000s", compiler, err, out)
	}
	return os.Rename(filepath.Join(dir, "library"), path)
}
