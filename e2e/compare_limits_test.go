package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/iofwd/iofwd/client"
	"github.com/iofwd/iofwd/internal/testbed"
)

// The parts of TestCompare that have the machine's own limits for a peer.

const (
	rawVariable = "E2E_RAW"
	streamSize  = 192 << 20 // which stays below the daemon's high watermark
)

func touched(size int) []byte { return slices.Repeat([]byte{1}, size) }

// rawPeer is the far end of a bare connection, in a process of its own as the daemon is. It obeys
// one-letter requests.
func rawPeer(address string) {
	conn, memory, request := testbed.Must(net.Dial("tcp", address)), touched(streamSize), make([]byte, 64)
	for testbed.Err(io.ReadFull(conn, request)) == nil {
		var err error
		switch request[0] {
		case 'w':
			_, err = io.ReadFull(conn, memory)
			err = cmp.Or(err, testbed.Err(conn.Write(request)))
		case 'r':
			_, err = conn.Write(memory)
		default:
			_, err = conn.Write(memory[:4096])
		}
		if err != nil {
			log.Fatal(err)
		}
	}
	os.Exit(0)
}

func seconds(do func()) float64 {
	began := time.Now()
	do()
	return time.Since(began).Seconds()
}

func compareLibrary(t *testing.T) {
	listener := testbed.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	start(t, command(t, "env", rawVariable+"="+listener.Addr().String(), testbed.Must(os.Executable())))
	conn := testbed.Must(listener.Accept())
	defer conn.Close()
	request, buffers := make([]byte, 64), [][]byte{touched(1 << 20), touched(1 << 20)}
	ask := func(what byte, answer []byte) {
		request[0] = what
		testbed.Must(conn.Write(request))
		testbed.Must(io.ReadFull(conn, answer))
	}

	// With the plain policy, the bytes stay in the cache. Two callers keep the one connection busy, as the raw one is.
	c := dial(t, usualNode(t, "--policy=plain").addr, client.WithCache(0))
	stream := func(call func([]byte, int64) (int, error)) float64 {
		return (streamSize >> 20) / seconds(func() {
			testbed.All(t, 2, func(caller int) (err error) {
				for at := int64(caller) << 20; at < streamSize && err == nil; at += 2 << 20 {
					_, err = call(buffers[caller], at)
				}
				return err
			})
		})
	}
	const trips = 5000
	microseconds := func(trip func()) float64 {
		return 1e6 / trips * seconds(func() {
			for range trips {
				trip()
			}
		})
	}
	var ours, raw [3]samples
	var allocations float64
	for range 3 * *compare {
		raw[0] = append(raw[0], (streamSize>>20)/seconds(func() {
			ask('w', nil)
			for range streamSize >> 20 {
				testbed.Must(conn.Write(buffers[0]))
			}
			testbed.Must(io.ReadFull(conn, request))
		}))
		raw[1] = append(raw[1], (streamSize>>20)/seconds(func() {
			ask('r', nil)
			for range streamSize >> 20 {
				testbed.Must(io.ReadFull(conn, buffers[0]))
			}
		}))
		raw[2] = append(raw[2], microseconds(func() { ask('t', buffers[0][:4096]) }))

		f := testbed.Must(c.Create(t.Context(), "f"))
		small := func() { testbed.Must(f.ReadAt(buffers[0][:4096], 0)) }
		ours[0], ours[1], ours[2] = append(ours[0], stream(f.WriteAt)), append(ours[1], stream(f.ReadAt)), append(ours[2], microseconds(small))
		allocations = testing.AllocsPerRun(100, small)
		testbed.OK(t, errors.Join(f.Truncate(0), f.Close()))
	}
	heading("library", "iofwd", "raw TCP", "ratio (target)")
	for i, name := range []string{"1 MiB writes into the I/O node's cache, MiB/s", "1 MiB reads from it, MiB/s", "a 4 KiB read from it, µs"} {
		row(name, ours[i], raw[i], against(ours[i].median()/raw[i].median(), []float64{0.8, 0.8, -1.5}[i]))
	}
	fmt.Printf("\nA read allocates %v times.\n", allocations)
}

// crowd has clients without a cache rewrite 1 GiB, a file each, and returns their MiB/s up to the end of their
// closes, and the slowest one's bytes as a share of the mean.
func crowd(t *testing.T, d *daemon, clients, record int) (speed, slowest float64) {
	const total = 1 << 30
	files, counts, data := make([]*client.File, clients), make([]float64, clients), touched(record)
	for i := range files {
		c := dial(t, d.addr, client.WithCache(0))
		defer c.Close()
		files[i] = testbed.Must(c.Create(t.Context(), "f"+strconv.Itoa(i)))
		defer func() { testbed.OK(t, os.Remove(d.root+"/"+files[i].Name())) }()
	}
	var stop atomic.Bool
	time.AfterFunc(4*time.Second, func() { stop.Store(true) })
	took := seconds(func() {
		testbed.All(t, clients, func(i int) (err error) {
			for ; !stop.Load() && err == nil; counts[i]++ {
				_, err = files[i].WriteAt(data, int64(counts[i])*int64(record)%int64(total/clients))
			}
			return errors.Join(err, files[i].Close())
		})
	})
	var sum float64
	for _, n := range counts {
		sum += n
	}
	return sum * float64(record) / (1 << 20) / took, slices.Min(counts) / sum * float64(clients)
}

func compareClients(t *testing.T) {
	d := usualNode(t)
	heading("writes of", "8 clients, MiB/s", "1,024 clients", "ratio (target)", "the slowest to the mean", "MiB beyond the cache")
	for _, kib := range []int{1024, 128} { // a client with a cache sends the first
		var few, many, slowest samples
		for range *compare {
			speed, _ := crowd(t, d, 8, kib<<10)
			few = append(few, speed)
			speed, share := crowd(t, d, 1024, kib<<10)
			many, slowest = append(many, speed), append(slowest, share)
		}
		row(fmt.Sprint(kib, " KiB"), few, many, against(many.median()/few.median(), 0.8), against(slowest.median(), 0.5), against(float64(d.peak()-defaultCacheMiB), -256))
	}
}

func compareGrowth(t *testing.T) {
	d, data := usualNode(t), touched(1<<20)
	write := func(c *client.Client, name string, calls, size int, offset func(i int) int) {
		f := testbed.Must(c.Create(t.Context(), "d/"+name))
		for i := range calls {
			testbed.Must(f.WriteAt(data[:size], int64(offset(i))))
		}
		testbed.OK(t, f.Close())
	}
	heading("ten times as many", "s, once", "s, ten times", "ratio (target)")
	for _, w := range []struct {
		name string
		n    int
		do   func(c *client.Client, n int)
	}{
		{"MiB in one file", 400, func(c *client.Client, n int) { write(c, "f", n, 1<<20, func(i int) int { return i << 20 }) }},
		{"files of 1 KiB in one directory", 3000, func(c *client.Client, n int) {
			for i := range n {
				write(c, strconv.Itoa(i), 1, 1<<10, func(int) int { return 0 })
			}
		}},
		{"extents of 64 B, apart and shuffled", 40_000, func(c *client.Client, n int) { write(c, "f", n, 64, func(i int) int { return i * 7919 % n * 128 }) }},
	} {
		var times [2]samples
		for range *compare {
			for i, n := range []int{w.n, 10 * w.n} {
				testbed.OK(t, os.Mkdir(d.root+"/d", 0o755))
				c := dial(t, d.addr)
				times[i] = append(times[i], seconds(func() { w.do(c, n) }))
				testbed.OK(t, errors.Join(c.Close(), os.RemoveAll(d.root+"/d")))
			}
		}
		row(fmt.Sprint(w.n, " ", w.name), fmt.Sprintf("%.2f", times[0].median()), fmt.Sprintf("%.2f", times[1].median()), against(times[1].median()/times[0].median(), -12))
	}
	fmt.Printf("\nThe daemon's MiB beyond its cache: %s.\n", against(float64(d.peak()-defaultCacheMiB), -256))
}
