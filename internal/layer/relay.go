package layer

import (
	"bytes"
	"context"
	"errors"
	"syscall"

	"github.com/iofwd/iofwd/internal/claim"
	"github.com/iofwd/iofwd/zoidfs"
)

// Full is the FS with every call, those of the optional interfaces included.
type Full interface {
	zoidfs.FS
	zoidfs.Pinner
	zoidfs.Evicter
	zoidfs.Allocator
	zoidfs.HoleFinder
	zoidfs.Copier
	zoidfs.XAttrer
	zoidfs.TempCreator
	zoidfs.NodeMaker
	zoidfs.Exchanger
}

// A Relay is embedded in a layer, and gives it the optional calls. It hands each to a function of the
// layer, which refuses, checks, translates, repeats or simply makes it.
type Relay func(context.Context, Call) error

// Allocate implements [zoidfs.Allocator].
func (r Relay) Allocate(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent, flags zoidfs.AllocateFlags) error {
	return r(ctx, Call{Target: &h, Make: func(ctx context.Context, below zoidfs.FS) error {
		return zoidfs.Allocate(ctx, below, h, e, flags)
	}})
}

// FindHole implements [zoidfs.HoleFinder].
func (r Relay) FindHole(ctx context.Context, h zoidfs.Handle, offset int64, data bool) (found int64, err error) {
	err = r(ctx, Call{Source: &h, Make: func(ctx context.Context, below zoidfs.FS) (err error) {
		found, err = zoidfs.FindHole(ctx, below, h, offset, data)
		return err
	}})
	return found, err
}

// Copy implements [zoidfs.Copier].
func (r Relay) Copy(ctx context.Context, from zoidfs.Handle, e zoidfs.Extent, to zoidfs.Handle, offset int64) (n int64, err error) {
	err = r(ctx, Call{Source: &from, Target: &to, Make: func(ctx context.Context, below zoidfs.FS) (err error) {
		n, err = zoidfs.Copy(ctx, below, from, e, to, offset)
		return err
	}})
	return n, err
}

// GetXAttr implements [zoidfs.XAttrer].
func (r Relay) GetXAttr(ctx context.Context, h zoidfs.Handle, name string) (value []byte, err error) {
	err = r(ctx, Call{Examined: &h, Make: func(ctx context.Context, below zoidfs.FS) (err error) {
		value, err = zoidfs.GetXAttr(ctx, below, h, name)
		return err
	}})
	return value, err
}

// ListXAttrs implements [zoidfs.XAttrer].
func (r Relay) ListXAttrs(ctx context.Context, h zoidfs.Handle) (names []string, err error) {
	err = r(ctx, Call{Examined: &h, Make: func(ctx context.Context, below zoidfs.FS) (err error) {
		names, err = zoidfs.ListXAttrs(ctx, below, h)
		return err
	}})
	return names, err
}

// SetXAttr implements [zoidfs.XAttrer].
func (r Relay) SetXAttr(ctx context.Context, h zoidfs.Handle, name string, value []byte, flags zoidfs.XAttrFlags) error {
	return r(ctx, Call{
		Altered: &h,
		Make: func(ctx context.Context, below zoidfs.FS) error {
			return zoidfs.SetXAttr(ctx, below, h, name, value, flags)
		},
		Happened: func(ctx context.Context, below zoidfs.FS) (bool, error) {
			found, err := zoidfs.GetXAttr(ctx, below, h, name)
			if errors.Is(err, syscall.ENODATA) {
				return false, nil
			}
			return bytes.Equal(found, value), err
		},
	})
}

// RemoveXAttr implements [zoidfs.XAttrer].
func (r Relay) RemoveXAttr(ctx context.Context, h zoidfs.Handle, name string) error {
	return r(ctx, Call{
		Altered: &h,
		Make:    func(ctx context.Context, below zoidfs.FS) error { return zoidfs.RemoveXAttr(ctx, below, h, name) },
		Happened: func(ctx context.Context, below zoidfs.FS) (bool, error) {
			_, err := zoidfs.GetXAttr(ctx, below, h, name)
			if errors.Is(err, syscall.ENODATA) {
				return true, nil
			}
			return false, err
		},
	})
}

// Claim implements [claim.Claimer]. Asking for a mode takes the right to read or to write the file. For a request
// that another I/O node has relayed, that node has checked it.
func (r Relay) Claim(ctx context.Context, h zoidfs.Handle, req claim.Request) (answer claim.Answer, err error) {
	call := Call{Make: func(ctx context.Context, below zoidfs.FS) (err error) {
		answer, err = claim.Call(ctx, below, h, req)
		return err
	}}
	switch {
	case req.Verb != claim.Ask || req.Relayed:
		call.Examined = &h
	case req.Want == claim.Reading:
		call.Source = &h
	default:
		call.Target = &h
	}
	err = r(ctx, call)
	return answer, err
}

// makeName relays a call that makes a file of one type at a name that is free.
func (r Relay) makeName(ctx context.Context, at zoidfs.Name, format uint32, how zoidfs.Create,
	call func(context.Context, zoidfs.FS, zoidfs.Name, zoidfs.Create) (zoidfs.Attr, error),
) (attr zoidfs.Attr, err error) {
	err = r(ctx, Call{
		Names: []*zoidfs.Name{&at},
		Make: func(ctx context.Context, below zoidfs.FS) (err error) {
			attr, err = call(ctx, below, at, how)
			return err
		},
		NamesShow: func(before, now []*zoidfs.Attr) error {
			if before[0] != nil || now[0].Mode&syscall.S_IFMT != format {
				return syscall.EEXIST
			}
			attr = *now[0]
			return nil
		},
	})
	return attr, err
}

// CreateTemp implements [zoidfs.TempCreator].
func (r Relay) CreateTemp(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	return r.makeName(ctx, at, syscall.S_IFREG, how, zoidfs.CreateTemp)
}

// Mknod implements [zoidfs.NodeMaker].
func (r Relay) Mknod(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	return r.makeName(ctx, at, how.Mode&syscall.S_IFMT, how, zoidfs.Mknod)
}

// Exchange implements [zoidfs.Exchanger].
func (r Relay) Exchange(ctx context.Context, a, b zoidfs.Name) error {
	return r(ctx, Call{
		Names: []*zoidfs.Name{&a, &b},
		Make:  func(ctx context.Context, below zoidfs.FS) error { return zoidfs.Exchange(ctx, below, a, b) },
		NamesShow: func(before, now []*zoidfs.Attr) error {
			for i, was := range before {
				if is := now[1-i]; was == nil || is == nil || was.Handle != is.Handle {
					return zoidfs.ErrUnknownOutcome
				}
			}
			return nil
		},
	})
}
