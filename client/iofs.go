package client

import (
	"context"
	"io/fs"
)

// FS returns the exported tree as an [fs.FS], whose calls and files ctx governs.
// It also implements [fs.StatFS], [fs.ReadDirFS], [fs.ReadFileFS] and
// [fs.ReadLinkFS].
func (c *Client) FS(ctx context.Context) fs.FS { return ioFS{ctx, c} }

type ioFS struct {
	ctx    context.Context
	client *Client
}

// checked calls do if name is valid for package io/fs.
func checked[T any](ctx context.Context, op, name string, do func(context.Context, string) (T, error)) (T, error) {
	if !fs.ValidPath(name) {
		var zero T
		return zero, pathError(op, name, fs.ErrInvalid)
	}
	return do(ctx, name)
}

func (f ioFS) Open(name string) (fs.File, error) {
	file, err := checked(f.ctx, "open", name, f.client.Open)
	if err != nil {
		return nil, err
	}
	return file.WithContext(f.ctx), nil
}

func (f ioFS) Stat(name string) (fs.FileInfo, error) {
	return checked(f.ctx, "stat", name, f.client.Stat)
}

func (f ioFS) Lstat(name string) (fs.FileInfo, error) {
	return checked(f.ctx, "lstat", name, f.client.Lstat)
}

func (f ioFS) ReadDir(name string) ([]fs.DirEntry, error) {
	return checked(f.ctx, "readdir", name, f.client.ReadDir)
}

func (f ioFS) ReadFile(name string) ([]byte, error) {
	return checked(f.ctx, "readfile", name, f.client.ReadFile)
}

func (f ioFS) ReadLink(name string) (string, error) {
	return checked(f.ctx, "readlink", name, f.client.Readlink)
}
