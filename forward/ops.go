package forward

import (
	"context"

	"github.com/iofwd/iofwd/internal/rider"
	"github.com/iofwd/iofwd/zoidfs"
)

// An op is the call that a request makes. These are the calls of the first release; optional.go has the rest.
type op uint8

const (
	opNull op = iota
	opGetAttr
	opSetAttr
	opLookup
	opReadlink
	opRead
	opWrite
	opCommit
	opCreate
	opRemove
	opRename
	opLink
	opSymlink
	opMkdir
	opReadDir
	opResize
	opStatFS
	opAppend
	opLock
	opStatus
	opDrain
	opMessage
	opEvict
)

// The credit that one element of a reply takes.
const attrSize, receiptSize = 192, 128

// releasedCalls returns the definition of each op above.
func releasedCalls() [releasedOps]definition {
	return [releasedOps]definition{
		opNull: {
			name: "null", class: reads, takesTicket: true,
			arguments:   func(c *codec, r *request) { list(c, &r.files, maxPolled, "handles", (*codec).handle) },
			results:     func(c *codec, r *reply) { list(c, &r.receipts, maxPolled, "receipts", (*codec).receipt) },
			replyHeader: func(r *request) int { return receiptSize * len(r.files) },
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.receipts, err = fsys.Null(ctx, j.req.files...)
				for i := range j.rep.receipts {
					j.rep.receipts[i].Verifier ^= j.salt()
				}
				return err
			},
		},
		opGetAttr: {
			name: "getattr", class: reads, takesTicket: true, opens: true, checksPath: true,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				unsigned(c, &r.check)
			},
			results: attrResult,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				if j.rep.attr, err = fsys.GetAttr(ctx, j.req.handle, j.req.check); err != nil {
					return err
				}
				return j.hold(j.req.handle)
			},
		},
		opSetAttr: {
			name: "setattr", class: mayBeRepeated,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				unsigned(c, &r.set.Fields)
				unsigned(c, &r.set.Mode)
				unsigned(c, &r.set.UID)
				unsigned(c, &r.set.GID)
				c.time(&r.set.Atime)
				c.time(&r.set.Mtime)
			},
			results: attrResult,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.attr, err = fsys.SetAttr(ctx, j.req.handle, j.req.set)
				return err
			},
		},
		opLookup: {
			name: "lookup", class: reads, opens: true, checksPath: true,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				list(c, &r.names, zoidfs.MaxWalk, "names", (*codec).text)
			},
			addedArguments: func(c *codec, r *request, feature featureSet) {
				if feature == featureRiders {
					c.flag(&r.walk)
					unsigned(c, &r.open)
					unsigned(c, &r.head)
				}
			},
			replyPayload: func(r *request) int { return int(min(r.head, rider.MaxHead)) },
			results:      func(c *codec, r *reply) { list(c, &r.attrs, zoidfs.MaxWalk, "attributes", (*codec).attr) },
			replyHeader:  func(r *request) int { return attrSize * len(r.names) },
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				if j.req.walk {
					return j.walk(ctx, fsys)
				}
				j.rep.attrs, err = fsys.Lookup(ctx, j.req.handle, j.req.names...)
				return err
			},
		},
		opReadlink: {
			name: "readlink", class: reads, checksPath: true,
			arguments:   handleArgument,
			results:     textResult,
			replyHeader: func(*request) int { return zoidfs.MaxTarget },
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.text, err = fsys.Readlink(ctx, j.req.handle)
				return err
			},
		},
		opRead: {
			name: "read", class: reads, takesTicket: true, inline: true,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				list(c, &r.io.Extents, maxExtents, "extents", (*codec).extent)
				unsigned(c, &r.io.Reader)
				c.signed(&r.io.Hint.Stride)
				c.signed(&r.io.Hint.Phase)
				c.signed(&r.io.Hint.Length)
			},
			replyPayload: (*request).length,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) error {
				if j.out == nil { // this is the first try
					j.req.io.Reader ^= j.salt()
				}
				if j.req.io.NoWait && j.req.room() >= flushBytes {
					j.req.io.Taker = j
				}
				n, err := fsys.Read(ctx, j.req.handle, j.io(j.room()))
				if err == nil {
					j.rep.payload = int(n)
				}
				return err
			},
		},
		opWrite: {
			name: "write", class: mayBeRepeated, takesTicket: true, takesPayload: true, inline: true, inPieces: true,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				list(c, &r.io.Extents, maxExtents, "extents", (*codec).extent)
			},
			addedArguments: func(c *codec, r *request, feature featureSet) {
				switch feature {
				case featureWriteTime:
					c.nanos(&r.io.Time)
				case featureWriteOrder:
					unsigned(c, &r.after)
				case featureRiders:
					c.flag(&r.io.Commit)
				}
			},
			results: func(c *codec, r *reply) { c.receipt(&r.receipt) },
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				if j.rep.receipt, err = j.write(ctx, fsys); err == nil {
					j.rep.receipt.Verifier ^= j.salt()
				}
				return err
			},
		},
		opCommit: {
			name: "commit", class: reads, takesTicket: true, reportsOnce: true,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				c.span(&r.span)
			},
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) error {
				j.req.span.Verifier ^= j.salt()
				return fsys.Commit(ctx, j.req.handle, j.req.span)
			},
		},
		opCreate: {
			name: "create", class: mustHappenOnce, opens: true, checksPath: true,
			repeatableIf:   func(r *request) bool { return !r.how.Exclusive },
			arguments:      createArguments,
			addedArguments: addedCreateArguments,
			results: func(c *codec, r *reply) {
				c.attr(&r.attr)
				c.flag(&r.flag)
			},
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				if j.rep.attr, j.rep.flag, err = fsys.Create(ctx, j.req.at, j.req.how); err == nil && j.rep.flag {
					_ = j.hold(j.rep.attr.Handle) // it has been made, even if it is gone again
				}
				return err
			},
		},
		opRemove: {
			name: "remove", class: mustHappenOnce, checksPath: true,
			arguments: func(c *codec, r *request) {
				c.name(&r.at)
				c.flag(&r.isDir)
			},
			results: unlinkedResults,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.unlinked, err = fsys.Remove(ctx, j.req.at, j.req.isDir)
				return err
			},
		},
		opRename: {
			name: "rename", class: mustHappenOnce, checksPath: true,
			arguments: func(c *codec, r *request) {
				c.name(&r.at)
				c.name(&r.to)
				unsigned(c, &r.flags)
			},
			results: func(c *codec, r *reply) {
				unlinkedResults(c, r)
				c.handle(&r.moved)
			},
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.moved, j.rep.unlinked, err = fsys.Rename(ctx, j.req.at, j.req.to, j.req.flags)
				return err
			},
		},
		opLink: {
			name: "link", class: mustHappenOnce, checksPath: true,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				c.name(&r.at)
			},
			results: attrResult,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.attr, err = fsys.Link(ctx, j.req.handle, j.req.at)
				return err
			},
		},
		opSymlink: {
			name: "symlink", class: mustHappenOnce, checksPath: true,
			arguments: func(c *codec, r *request) {
				c.name(&r.at)
				c.text(&r.target)
			},
			results: attrResult,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.attr, err = fsys.Symlink(ctx, j.req.at, j.req.target)
				return err
			},
		},
		opMkdir: {
			name: "mkdir", class: mustHappenOnce, checksPath: true,
			arguments:      createArguments,
			addedArguments: addedCreateArguments,
			results:        attrResult,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.attr, err = fsys.Mkdir(ctx, j.req.at, j.req.how)
				return err
			},
		},
		opReadDir: {
			name: "readdir", class: reads,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				unsigned(c, &r.cookie)
				unsigned(c, &r.limit)
			},
			results: func(c *codec, r *reply) {
				list(c, &r.entries, zoidfs.MaxDirEntries, "entries", (*codec).entry)
				c.flag(&r.flag)
			},
			replyHeader: func(r *request) int { return (attrSize + zoidfs.MaxName) * r.maxEntries() },
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.entries, j.rep.flag, err = fsys.ReadDir(ctx, j.req.handle, j.req.cookie, j.req.maxEntries())
				return err
			},
		},
		opResize: {
			name: "resize", class: mayBeRepeated,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				c.signed(&r.size)
			},
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) error {
				return fsys.Resize(ctx, j.req.handle, j.req.size)
			},
		},
		opStatFS: {
			name: "statfs", class: reads,
			arguments: handleArgument,
			results: func(c *codec, r *reply) {
				unsigned(c, &r.statFS.Bytes)
				unsigned(c, &r.statFS.FreeBytes)
				unsigned(c, &r.statFS.AvailBytes)
				unsigned(c, &r.statFS.Files)
				unsigned(c, &r.statFS.FreeFiles)
				c.signed(&r.statFS.Stripe)
			},
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.statFS, err = fsys.StatFS(ctx, j.req.handle)
				return err
			},
		},
		opAppend: {
			name: "append", class: mustHappenOnce, takesPayload: true,
			arguments: handleArgument,
			results:   offsetResult,
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.rep.offset, err = fsys.Append(ctx, j.req.handle, j.payload())
				return err
			},
		},
		opLock: {
			name: "lock", class: mayBeRepeated,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				c.lock(&r.lock)
			},
			results: func(c *codec, r *reply) { c.lock(&r.lock) },
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) (err error) {
				j.conn.session.locked.Store(true)
				j.rep.lock, err = fsys.Lock(ctx, j.req.handle, j.req.lock)
				return err
			},
		},
		opStatus: {
			name: "status", class: reads, subject: daemon,
			results:     textResult,
			replyHeader: func(*request) int { return maxStatus },
			serve: func(_ context.Context, _ zoidfs.FS, j *job) (err error) {
				j.rep.text, err = j.conn.server.status()
				return err
			},
		},
		opDrain: {
			name: "drain", class: reads, reportsOnce: true, subject: storage, siteKeyOnly: true,
			serve: func(ctx context.Context, _ zoidfs.FS, j *job) error {
				if drain := j.conn.server.opts.Drain; drain != nil {
					return drain(ctx)
				}
				return nil
			},
		},
		// A Peer does not reconnect, so it never sends a message twice. A Client may.
		opMessage: {
			name: "message", class: reads, subject: groupMember, siteKeyOnly: true, takesPayload: true, inline: true,
			arguments: func(c *codec, r *request) {
				unsigned(c, &r.verb)
				list(c, &r.args, maxArgs, "arguments", (*codec).signed)
				unsigned(c, &r.limit)
				c.fault(&r.news)
			},
			results:      func(c *codec, r *reply) { list(c, &r.results, MaxResults, "results", (*codec).signed) },
			replyPayload: func(r *request) int { return int(min(r.limit, maxPayload+1)) },
			serve: func(ctx context.Context, _ zoidfs.FS, j *job) error {
				if handler := j.conn.server.opts.Handler; handler != nil {
					return j.deliver(ctx, handler)
				}
				return errUnknownCall(j.req.op)
			},
		},
		opEvict: {
			name: "evict", class: reads,
			arguments: func(c *codec, r *request) {
				c.handle(&r.handle)
				c.extent(&r.extent)
			},
			serve: func(ctx context.Context, fsys zoidfs.FS, j *job) error {
				return zoidfs.Evict(ctx, fsys, j.req.handle, j.req.extent)
			},
		},
	}
}

// These lists of fields are shared by several calls.

func handleArgument(c *codec, r *request) { c.handle(&r.handle) }

func createArguments(c *codec, r *request) {
	c.name(&r.at)
	unsigned(c, &r.how.Mode)
	c.flag(&r.how.Exclusive)
	unsigned(c, &r.how.Token)
}

func addedCreateArguments(c *codec, r *request, feature featureSet) {
	if feature == featureUmask {
		unsigned(c, &r.how.Masked)
	}
}

func attrResult(c *codec, r *reply) { c.attr(&r.attr) }

func offsetResult(c *codec, r *reply) { c.signed(&r.offset) }

func textResult(c *codec, r *reply) { c.text(&r.text) }

func unlinkedResults(c *codec, r *reply) {
	c.handle(&r.unlinked.Handle)
	c.flag(&r.unlinked.Gone)
}
