package pvfs

import (
	"testing"
	"time"
)

func TestWhichTimeAFileGetsAfterItsWriteBack(t *testing.T) {
	// In milliseconds: the write was made at 10,500, and written back from 20,500 to 20,600.
	const written, began, now = 10_500, 20_500, 20_600
	for name, c := range map[string]struct {
		mtime, ctime, stamped, want int64
		wholeSeconds                bool
	}{
		"that of the write":                     {mtime: 1000, ctime: 1000, stamped: 20_550, want: written},
		"that of a later write or truncate":     {mtime: 15_000, ctime: 15_000, stamped: 20_550, want: 15_000},
		"not that of a later chmod":             {mtime: 1000, ctime: 15_000, stamped: 20_550, want: written},
		"a future one that was set later":       {mtime: 99_000, ctime: 15_000, stamped: 20_550, want: 99_000},
		"not a future one that was set before":  {mtime: 99_000, ctime: 1000, stamped: 20_550, want: written},
		"a whole second":                        {mtime: 1000, ctime: 1000, stamped: 20_000, want: 10_000, wholeSeconds: true},
		"by a server's clock that is ahead":     {mtime: 1000, ctime: 1000, stamped: now + 2000, want: written + 2000},
		"by a server's clock that is behind":    {mtime: 1000, ctime: 1000, stamped: began - 2010, want: written - 2000},
		"not shifted by a kernel's coarse time": {mtime: 1000, ctime: 1000, stamped: began - 4, want: written},
	} {
		b := batch{written: time.UnixMilli(written), began: time.UnixMilli(began), mtime: time.UnixMilli(c.mtime), ctime: time.UnixMilli(c.ctime)}
		if got := b.rightTime(time.UnixMilli(c.stamped), time.UnixMilli(now), c.wholeSeconds).UnixMilli(); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
	young := batch{written: time.UnixMilli(began - 1), began: time.UnixMilli(began)}
	if got := young.rightTime(time.UnixMilli(began-4), time.UnixMilli(now), false).UnixMilli(); got != began-4 {
		t.Errorf("mtime is set ahead of the kernel's clock, to %d", got)
	}
}
