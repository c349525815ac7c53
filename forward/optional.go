package forward

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// This file has the calls that an I/O node of the first release lacks: the op, the definition and the client's
// method of each. Ops are only ever appended.
const (
	opAllocate = releasedOps + iota
	opFindHole
	opCopy
	opGetXAttr
	opListXAttrs
	opSetXAttr
	opRemoveXAttr
	opCreateTemp
	opMknod
	opExchange
	opRefresh
	opClaim

	numOps // how many calls this version knows
)

// optionalCalls returns the definition of each op above.
func optionalCalls() [numOps]definition {
	return [numOps]definition{
		opClaim: claimCall(),
		opAllocate: {
			name: "allocate", class: mayBeRepeated,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				c.extent(&r.extent)
				unsigned(c, &r.allocate)
			},
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) error {
				return zoidfs.Allocate(ctx, fsys, j.req.handle, j.req.extent, j.req.allocate)
			},
		},
		opFindHole: {
			name: "findhole", class: reads,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				c.signed(&r.offset)
				c.flag(&r.data)
			},
			results: offsetResult,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.offset, err = zoidfs.FindHole(ctx, fsys, j.req.handle, j.req.offset, j.req.data)
				return err
			},
		},
		opCopy: {
			name: "copy", class: mayBeRepeated,
			arguments: func(c *codec, r *request) {
				c.handle(&r.source)
				c.extent(&r.extent)
				c.handle(&r.handle)
				c.signed(&r.offset)
			},
			results: offsetResult,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.offset, err = zoidfs.Copy(ctx, fsys, j.req.source, j.req.extent, j.req.handle, j.req.offset)
				return err
			},
		},
		opGetXAttr: {
			name: "getxattr", class: reads,
			arguments: func(c *codec, r *request) {
				xattrArguments(c, r)
				unsigned(c, &r.limit)
			},
			results:     textResult,
			replyHeader: (*request).maxText,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) error {
				value, err := zoidfs.GetXAttr(ctx, fsys, j.req.handle, j.req.xattr)
				return j.answerWithText(string(value), err)
			},
		},
		opListXAttrs: {
			name: "listxattrs", class: reads,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				unsigned(c, &r.limit)
			},
			results:     textResult,
			replyHeader: (*request).maxText,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) error {
				names, err := zoidfs.ListXAttrs(ctx, fsys, j.req.handle)
				return j.answerWithText(strings.Join(names, "\x00"), err)
			},
		},
		opSetXAttr: {
			name: "setxattr", class: mustHappenOnce,
			repeatableIf: func(r *request) bool { return r.xattrFlags&zoidfs.XAttrCreate == 0 },
			arguments: func(c *codec, r *request) {
				xattrArguments(c, r)
				c.text(&r.value)
				unsigned(c, &r.xattrFlags)
			},
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) error {
				return zoidfs.SetXAttr(ctx, fsys, j.req.handle, j.req.xattr, []byte(j.req.value), j.req.xattrFlags)
			},
		},
		opRemoveXAttr: {
			name: "removexattr", class: mustHappenOnce,
			arguments: xattrArguments,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) error {
				return zoidfs.RemoveXAttr(ctx, fsys, j.req.handle, j.req.xattr)
			},
		},
		opCreateTemp: {
			name: "createtemp", class: mustHappenOnce, opens: true, checksPath: true,
			arguments:      createArguments,
			addedArguments: addedCreateArguments,
			results:        attrResult,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				if j.rep.attr, err = zoidfs.CreateTemp(ctx, fsys, j.req.at, j.req.how); err == nil {
					_ = j.hold(j.rep.attr.Handle) // it has been made, even if it is gone again
				}
				return err
			},
		},
		opMknod: {
			name: "mknod", class: mustHappenOnce, checksPath: true,
			arguments:      createArguments,
			addedArguments: addedCreateArguments,
			results:        attrResult,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.attr, err = zoidfs.Mknod(ctx, fsys, j.req.at, j.req.how)
				return err
			},
		},
		opExchange: {
			name: "exchange", class: mustHappenOnce, checksPath: true,
			arguments: func(c *codec, r *request) {
				c.name(&r.at)
				c.name(&r.to)
			},
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) error {
				return zoidfs.Exchange(ctx, fsys, j.req.at, j.req.to)
			},
		},
		opRefresh: {
			name: "refresh", class: reads, subject: daemon,
			serve: func(_ context.Context, _ zoidfs.FS, j *job) error {
				if refresh := j.conn.server.opts.Refresh; refresh != nil {
					refresh()
				}
				return nil
			},
		},
	}
}

func xattrArguments(c *codec, r *request) {
	c.handle(&r.handle)
	c.text(&r.xattr)
}

// maxText returns the most bytes in the reply to a getxattr or listxattrs.
func (r *request) maxText() int { return int(min(r.limit, zoidfs.MaxXAttr)) }

func (j *job) answerWithText(text string, err error) error {
	if err == nil && len(text) > j.req.maxText() {
		return syscall.ERANGE
	}
	j.rep.text = text
	return err
}

// Allocate implements [zoidfs.Allocator].
func (c *Client) Allocate(ctx context.Context, h zoidfs.Handle, e zoidfs.Extent, flags zoidfs.AllocateFlags) error {
	return c.do(ctx, opAllocate, func(k *call) { k.req.handle, k.req.extent, k.req.allocate = h, e, flags }, nil)
}

// FindHole implements [zoidfs.HoleFinder].
func (c *Client) FindHole(ctx context.Context, h zoidfs.Handle, offset int64, data bool) (found int64, err error) {
	err = c.do(ctx, opFindHole, func(k *call) { k.req.handle, k.req.offset, k.req.data = h, offset, data }, func(r *reply) { found = r.offset })
	return found, err
}

// Copy implements [zoidfs.Copier].
func (c *Client) Copy(ctx context.Context, from zoidfs.Handle, e zoidfs.Extent, to zoidfs.Handle, offset int64) (n int64, err error) {
	err = c.do(ctx, opCopy, func(k *call) { k.req.source, k.req.extent, k.req.handle, k.req.offset = from, e, to, offset }, func(r *reply) { n = r.offset })
	if err == nil && (n < 0 || n > e.Length) {
		return 0, errBadReply
	}
	return n, err
}

// readXAttrs makes a getxattr or listxattrs. It first allows for a small reply, which needs no loan of credit.
func (c *Client) readXAttrs(ctx context.Context, o op, h zoidfs.Handle, name string) (text string, err error) {
	for _, limit := range [...]uint32{4 << 10, zoidfs.MaxXAttr} {
		err = c.do(ctx, o, func(k *call) { k.req.handle, k.req.xattr, k.req.limit = h, name, limit }, func(r *reply) { text = r.text })
		if !errors.Is(err, syscall.ERANGE) {
			break
		}
	}
	return text, err
}

// GetXAttr implements [zoidfs.XAttrer].
func (c *Client) GetXAttr(ctx context.Context, h zoidfs.Handle, name string) ([]byte, error) {
	if err := zoidfs.CheckXAttr(name, nil); err != nil {
		return nil, err
	}
	value, err := c.readXAttrs(ctx, opGetXAttr, h, name)
	return []byte(value), err
}

// ListXAttrs implements [zoidfs.XAttrer].
func (c *Client) ListXAttrs(ctx context.Context, h zoidfs.Handle) ([]string, error) {
	list, err := c.readXAttrs(ctx, opListXAttrs, h, "")
	if list == "" {
		return nil, err
	}
	return strings.Split(list, "\x00"), err
}

// SetXAttr implements [zoidfs.XAttrer].
func (c *Client) SetXAttr(ctx context.Context, h zoidfs.Handle, name string, value []byte, flags zoidfs.XAttrFlags) error {
	if err := zoidfs.CheckXAttr(name, value); err != nil {
		return err
	}
	return c.do(ctx, opSetXAttr, func(k *call) {
		k.req.handle, k.req.xattr, k.req.value, k.req.xattrFlags = h, name, string(value), flags
	}, nil)
}

// RemoveXAttr implements [zoidfs.XAttrer].
func (c *Client) RemoveXAttr(ctx context.Context, h zoidfs.Handle, name string) error {
	if err := zoidfs.CheckXAttr(name, nil); err != nil {
		return err
	}
	return c.do(ctx, opRemoveXAttr, func(k *call) { k.req.handle, k.req.xattr = h, name }, nil)
}

// CreateTemp implements [zoidfs.TempCreator].
func (c *Client) CreateTemp(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	return c.makeName(ctx, opCreateTemp, at, how)
}

// Mknod implements [zoidfs.NodeMaker].
func (c *Client) Mknod(ctx context.Context, at zoidfs.Name, how zoidfs.Create) (zoidfs.Attr, error) {
	return c.makeName(ctx, opMknod, at, how)
}

// Exchange implements [zoidfs.Exchanger].
func (c *Client) Exchange(ctx context.Context, a, b zoidfs.Name) error {
	if err := cmp.Or(zoidfs.CheckName(a.Name), zoidfs.CheckName(b.Name)); err != nil {
		return err
	}
	return c.do(ctx, opExchange, func(k *call) { k.req.at, k.req.to = a, b }, nil)
}

// Refresh has the node forget what it keeps for static mounts.
func (c *Client) Refresh(ctx context.Context) error {
	return c.do(ctx, opRefresh, func(*call) {}, nil)
}
