package mount

import "time"

// runnerLife is how long a runner that has nothing to do stays at least.
const runnerLife = time.Second

// runners are goroutines that take one piece of work after another. A new goroutine would have to grow
// its stack for each call to the I/O node, which costs a good part of a round trip.
type runners chan func()

// start runs work in a goroutine that is idle, or else in a new one.
func (r runners) start(work func()) {
	select {
	case r <- work:
	default:
		go r.run(work)
	}
}

func (r runners) run(first func()) {
	first()
	tick := time.NewTicker(runnerLife)
	defer tick.Stop()
	for used := true; ; {
		select {
		case work := <-r:
			work()
			used = true
		case <-tick.C:
			if !used {
				return
			}
			used = false
		}
	}
}
