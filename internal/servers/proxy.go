package servers

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// Proxy stands between clients and a server, to count, delay, drop or divert traffic.
type Proxy struct {
	Addr string
	// Bytes counts both directions. Requests counts the replies that followed a
	// request, which is one for each round trip.
	Bytes, Requests atomic.Int64
	// Dropped counts the replies lost to DropReplyTo.
	Dropped atomic.Int64

	// Rate, if set, is the bytes a second that all connections share.
	Rate atomic.Int64

	mu     sync.Mutex
	target string // of new connections; empty while they are refused
	open   map[net.Conn]bool
	busy   time.Time // until when the link is taken
	delay  time.Duration
	drop   atomic.Pointer[[]byte]
}

// NewProxy starts a proxy to addr that holds each request back for delay.
func NewProxy(tb TB, addr string, delay time.Duration) *Proxy {
	tb.Helper()
	listener := listen(tb)
	p := &Proxy{Addr: listener.Addr().String(), delay: delay, target: addr, open: map[net.Conn]bool{}}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go p.serve(client)
		}
	}()
	return p
}

// DropReplyTo lets the next request that contains text reach the server, and
// cuts its connection in place of the reply.
func (p *Proxy) DropReplyTo(text string) { p.drop.Store(new([]byte(text))) }

// Point sends new connections to addr, as a name does that has moved. With "" it hangs up on them.
func (p *Proxy) Point(addr string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = addr
}

// Cut is Point that also ends the connections that are open.
func (p *Proxy) Cut(addr string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = addr
	for client := range p.open {
		_ = client.Close() // it may be closed already
	}
	clear(p.open)
}

func (p *Proxy) serve(client net.Conn) {
	defer func() { _ = client.Close() }()
	p.mu.Lock()
	addr := p.target
	p.open[client] = true
	p.mu.Unlock()
	server, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	var asked, doomed atomic.Bool
	var copying sync.WaitGroup
	copying.Go(func() {
		p.copy(server, client, func(data []byte) bool {
			if text := p.drop.Load(); text != nil && bytes.Contains(data, *text) && p.drop.CompareAndSwap(text, nil) {
				doomed.Store(true)
			}
			if !asked.Swap(true) {
				time.Sleep(p.delay)
			}
			return true
		})
	})
	p.copy(client, server, func([]byte) bool {
		if asked.Swap(false) {
			p.Requests.Add(1)
		}
		if doomed.Load() {
			p.Dropped.Add(1)
		}
		return !doomed.Load()
	})
	copying.Wait()
}

// copy forwards what pass allows, and then closes the receiving side.
func (p *Proxy) copy(to, from net.Conn, pass func([]byte) bool) {
	defer func() { _ = to.Close() }()
	buf := make([]byte, 64<<10)
	for {
		n, err := from.Read(buf)
		if err != nil || !pass(buf[:n]) {
			return
		}
		p.Bytes.Add(int64(n))
		p.occupy(n)
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}

// occupy waits for as long as n bytes take at the proxy's Rate.
func (p *Proxy) occupy(n int) {
	rate := p.Rate.Load()
	if rate == 0 {
		return
	}
	p.mu.Lock()
	if earliest := time.Now().Add(-2 * time.Millisecond); p.busy.Before(earliest) { // sleeps overshoot
		p.busy = earliest
	}
	p.busy = p.busy.Add(time.Duration(n) * time.Second / time.Duration(rate))
	until := p.busy
	p.mu.Unlock()
	time.Sleep(time.Until(until))
}
