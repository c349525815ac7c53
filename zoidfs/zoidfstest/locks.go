package zoidfstest

import (
	"os"
	"syscall"

	"github.com/iofwd/iofwd/zoidfs"
)

// try asks for a lock, and checks whether another is in the way.
func (s *suite) try(h zoidfs.Handle, lock zoidfs.Lock, granted bool) zoidfs.Lock {
	s.Helper()
	conflict, err := s.fs.Lock(s.ctx, h, lock)
	s.ok(err)
	if (conflict.Type == zoidfs.Unlock) != granted {
		s.Fatalf("%+v meets %+v", lock, conflict)
	}
	return conflict
}

var lockTests = []test{
	{"RangeLocks", func(s *suite) {
		h := s.create(top("f"))
		s.try(h, zoidfs.Lock{Type: zoidfs.WriteLock, Owner: 1, Offset: 10}, true)
		s.try(h, zoidfs.Lock{Type: zoidfs.WriteLock, Owner: 2, Length: 10}, true)
		got := s.try(h, zoidfs.Lock{Type: zoidfs.ReadLock, Owner: 2, Offset: 1 << 40, Length: 1}, false)
		if got != (zoidfs.Lock{Type: zoidfs.WriteLock, Offset: 10}) {
			s.Errorf("the conflict is %+v", got)
		}
		s.fails("append under a lock", nil)(s.fs.Append(s.ctx, h, []byte("x")))
		s.try(h, zoidfs.Lock{Type: zoidfs.Unlock, Owner: 1, Offset: 20, Length: 5}, true)
		s.try(h, zoidfs.Lock{Type: zoidfs.WriteLock, Owner: 3, Offset: 20, Length: 5, Test: true}, true)
		s.try(h, zoidfs.Lock{Type: zoidfs.ReadLock, Owner: 2, Offset: 20, Length: 5}, true)
		s.try(h, zoidfs.Lock{Type: zoidfs.ReadLock, Owner: 3, Offset: 20, Length: 5}, true)
		s.try(h, zoidfs.Lock{Type: zoidfs.ReadLock, Owner: 3, Offset: 20, Length: 6}, false)
		s.try(h, zoidfs.Lock{Type: zoidfs.Unlock, Owner: 1}, true)
		s.try(h, zoidfs.Lock{Type: zoidfs.ReadLock, Owner: 3, Offset: 20, Length: 6}, true)
		s.fails("malformed", syscall.EINVAL)(s.fs.Lock(s.ctx, h, zoidfs.Lock{Type: zoidfs.ReadLock, Offset: -1}))
	}},

	{"LocksAreTakenOnTheBackEnd", func(s *suite) {
		h := s.create(top("f"))
		native, err := os.OpenFile(s.path("f"), os.O_RDWR, 0)
		s.ok(err)
		defer func() { s.ok(native.Close()) }()
		s.ok(syscall.Flock(int(native.Fd()), syscall.LOCK_SH))
		s.try(h, zoidfs.Lock{Type: zoidfs.WriteLock, Flock: true}, false)
		s.try(h, zoidfs.Lock{Type: zoidfs.ReadLock, Flock: true}, true)
		s.try(h, zoidfs.Lock{Type: zoidfs.WriteLock, Length: 1}, true)
		s.fails("native lock", syscall.EAGAIN)(syscall.FcntlFlock(native.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_RDLCK}))
	}},

	{"LockingRefreshesAndUnlockingCommits", func(s *suite) {
		s.ok(os.WriteFile(s.path("f"), []byte("1"), 0o644))
		h := s.lookup("f").Handle
		s.read(h, 0, 9)
		s.ok(os.WriteFile(s.path("f"), []byte("22"), 0o644))
		s.try(h, zoidfs.Lock{Type: zoidfs.WriteLock}, true)
		s.same("under the lock", s.read(h, 0, 9), []byte("22"))
		s.write(h, 0, []byte("333"))
		s.try(h, zoidfs.Lock{Type: zoidfs.Unlock}, true)
		stored, err := os.ReadFile(s.path("f"))
		s.ok(err)
		s.same("back end", stored, []byte("333"))
	}},
}
