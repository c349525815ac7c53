package client

import (
	"context"
	"io"
	"io/fs"
	"os"
	"sync"
	"syscall"

	"github.com/iofwd/iofwd/client/internal/stack"
	"github.com/iofwd/iofwd/internal/bufpool"
	"github.com/iofwd/iofwd/zoidfs"
)

// copyBuffer is the size of the pieces in which whole files are copied.
const copyBuffer = 1 << 20

// A File is an open file or directory. It is safe for concurrent use.
type File struct {
	ctx context.Context
	*state
}

// state is what the copies made by WithContext share.
type state struct {
	client *Client
	file   *stack.File
	name   string
	flag   int
	isDir  bool

	// inUse is read-locked by every call, so that Close comes after them all.
	inUse  sync.RWMutex
	closed bool

	// mu comes before inUse. It guards the position, for the whole of a call
	// that moves it.
	mu      sync.Mutex
	offset  int64
	listing listing
}

// WithContext returns the same open file, with ctx governing the calls that are
// made through the result. A write or truncation that ends with the context's
// error may have been done in part.
func (f *File) WithContext(ctx context.Context) *File { return &File{ctx, f.state} }

// Name returns the name with which the file was opened.
func (f *File) Name() string { return f.name }

type use uint8

const (
	anyUse use = iota
	reading
	writing
	writingAt
)

// do runs a call, if the file is open for that use.
func (f *File) do(op string, u use, call func() error) error {
	f.inUse.RLock()
	defer f.inUse.RUnlock()
	var err error
	switch access := f.flag & syscall.O_ACCMODE; {
	case f.closed:
		err = fs.ErrClosed
	case u == reading && f.isDir:
		err = syscall.EISDIR
	case u == reading && access == os.O_WRONLY, u >= writing && access == os.O_RDONLY:
		err = syscall.EBADF
	case u == writingAt && f.flag&os.O_APPEND != 0:
		err = zoidfs.Errorf(syscall.EINVAL, "a file opened with O_APPEND cannot be written at an offset")
	default:
		err = call()
	}
	if err == nil && u >= writing && f.flag&syscall.O_DSYNC != 0 {
		err = f.file.Sync(f.ctx)
	}
	return pathError(op, f.name, err)
}

// Read implements [io.Reader].
func (f *File) Read(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, err := f.ReadAt(p, f.offset)
	if f.offset += int64(n); n > 0 {
		return n, nil
	}
	return 0, err
}

// ReadAt implements [io.ReaderAt].
func (f *File) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.do("read", reading, func() (err error) {
		n, err = f.file.ReadAt(f.ctx, p, offset)
		return err
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// Write implements [io.Writer].
func (f *File) Write(p []byte) (n int, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.flag&os.O_APPEND == 0 {
		n, err = f.WriteAt(p, f.offset)
		f.offset += int64(n)
		return n, err
	}
	err = f.do("write", writing, func() (err error) {
		var end int64
		if n, end, err = f.file.Append(f.ctx, p); n > 0 {
			f.offset = end
		}
		return err
	})
	return n, err
}

// WriteString implements [io.StringWriter].
func (f *File) WriteString(s string) (int, error) { return f.Write([]byte(s)) }

// WriteAt implements [io.WriterAt].
func (f *File) WriteAt(p []byte, offset int64) (int, error) {
	if err := f.do("write", writingAt, func() error { return f.file.WriteAt(f.ctx, p, offset) }); err != nil {
		return 0, err
	}
	return len(p), nil
}

// WriteTo implements [io.WriterTo], so that [io.Copy] reads in large pieces.
func (f *File) WriteTo(w io.Writer) (int64, error) { return copyAll(w, f) }

// ReadFrom implements [io.ReaderFrom], so that [io.Copy] writes in large pieces.
func (f *File) ReadFrom(r io.Reader) (int64, error) { return copyAll(f, r) }

func copyAll(w io.Writer, r io.Reader) (int64, error) {
	buf := bufpool.Get(copyBuffer)
	defer bufpool.Put(buf)
	return io.CopyBuffer(struct{ io.Writer }{w}, struct{ io.Reader }{r}, buf.Bytes)
}

// Seek implements [io.Seeker]. A directory can only be rewound.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.do("seek", anyUse, func() error {
		switch whence {
		case io.SeekStart:
		case io.SeekCurrent:
			offset += f.offset
		case io.SeekEnd:
			attr, err := f.client.stack().FS().GetAttr(f.ctx, f.file.Handle(), 0)
			if err != nil {
				return err
			}
			offset += attr.Size
		case SeekData, SeekHole:
			found, err := f.file.FindHole(f.ctx, offset, whence == SeekData)
			if err != nil {
				return err
			}
			offset = found
		default:
			return syscall.EINVAL
		}
		if offset < 0 || f.isDir && offset != 0 {
			return syscall.EINVAL
		}
		f.offset, f.listing = offset, listing{}
		return nil
	})
	if err != nil {
		return 0, err
	}
	return offset, nil
}

// Stat describes the file. The result's Sys is a *zoidfs.Attr.
func (f *File) Stat() (info fs.FileInfo, err error) {
	err = f.do("stat", anyUse, func() error {
		attr, err := f.client.stack().FS().GetAttr(f.ctx, f.file.Handle(), 0)
		if err == nil {
			info = f.client.info(f.name, &attr)
		}
		return err
	})
	return info, err
}

// Truncate sets the file's size. It does not move the position.
func (f *File) Truncate(size int64) error {
	return f.do("truncate", writing, func() error { return f.file.Resize(f.ctx, size) })
}

// Sync returns once the file's bytes are on the back end's stable storage. It
// fails if a write through this File has failed since the last Sync.
func (f *File) Sync() error {
	return f.do("sync", anyUse, func() error { return f.file.Sync(f.ctx) })
}

// Close waits for running calls, and stores what was written as Sync does, unless
// the client closes mirrored or behind. The file is closed even if Close fails.
func (f *File) Close() error {
	f.inUse.Lock()
	defer f.inUse.Unlock()
	if f.closed {
		return pathError("close", f.name, fs.ErrClosed)
	}
	f.closed = true
	defer f.file.Release()
	return pathError("close", f.name, f.file.Flush(f.ctx))
}

// A listing is how far a directory has been read.
type listing struct {
	page   []zoidfs.DirEntry
	cookie uint64
	end    bool
}

// ReadDir implements [fs.ReadDirFile]. Entries come in the back end's order.
func (f *File) ReadDir(n int) ([]fs.DirEntry, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	entries, l := []fs.DirEntry{}, &f.listing
	err := f.do("readdir", anyUse, func() (err error) {
		for (n <= 0 || len(entries) < n) && (len(l.page) > 0 || !l.end) {
			if len(l.page) == 0 {
				if l.page, l.end, err = f.client.stack().ReadDir(f.ctx, f.file.Handle(), l.cookie, zoidfs.MaxDirEntries); err != nil {
					return err
				}
				continue
			}
			e := &l.page[0]
			entries = append(entries, f.entry(e))
			l.page, l.cookie = l.page[1:], e.Cookie
		}
		return nil
	})
	if err == nil && n > 0 && len(entries) == 0 {
		err = io.EOF
	}
	return entries, err
}
