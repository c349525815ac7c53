package testbed

import (
	"net"
	"sync"
	"time"
)

// A Proxy stands for the network between clients and one server.
type Proxy struct {
	listener net.Listener

	mu     sync.Mutex
	conns  []net.Conn
	dark   bool
	rate   int // bytes a second, or 0
	record []byte
	keep   bool
}

// NewProxy listens on loopback and passes connections on to target.
func NewProxy(t T, target string) *Proxy {
	t.Helper()
	p := &Proxy{listener: Must(net.Listen("tcp", "127.0.0.1:0"))}
	var running sync.WaitGroup
	running.Go(func() {
		for {
			near, err := p.listener.Accept()
			if err != nil {
				p.Cut()
				return
			}
			far, err := net.Dial("tcp", target)
			if err != nil {
				_ = near.Close()
				continue
			}
			p.mu.Lock()
			p.conns = append(p.conns, near, far)
			p.mu.Unlock()
			running.Go(func() { p.pump(far, near) })
			running.Go(func() { p.pump(near, far) })
		}
	})
	t.Cleanup(func() {
		_ = p.listener.Close()
		running.Wait()
	})
	return p
}

func (p *Proxy) pump(to, from net.Conn) {
	buf := make([]byte, 64<<10)
	for {
		n, err := from.Read(buf)
		p.mu.Lock()
		dark, rate := p.dark, p.rate
		if p.keep {
			p.record = append(p.record, buf[:n]...)
		}
		p.mu.Unlock()
		if rate > 0 {
			_ = from.(*net.TCPConn).SetReadBuffer(len(buf)) // a slow link has no room for megabytes
			time.Sleep(time.Duration(n) * time.Second / time.Duration(rate))
		}
		if err == nil && !dark {
			_, err = to.Write(buf[:n])
		}
		if err != nil {
			if !dark {
				_ = to.Close()
			}
			return
		}
	}
}

// Addr returns the address for clients.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// Cut breaks the present connections.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut()
}

func (p *Proxy) cut() {
	for _, conn := range p.conns {
		_ = conn.Close()
	}
	p.conns = nil
}

// Darken makes all traffic vanish from now on, as in a partition.
func (p *Proxy) Darken() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dark = true
}

// Mend ends the partition. It breaks the present connections, since they have lost bytes.
func (p *Proxy) Mend() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut()
	p.dark = false
}

// Throttle lets each direction of a connection pass so many bytes a second.
func (p *Proxy) Throttle(rate int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.rate = rate
}

// Record returns the traffic, both ways, since its first call.
func (p *Proxy) Record() []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.keep = true
	return p.record
}
