//go:build unix

package servers

import (
	"net"
	"syscall"
	"time"
)

// Freeze stops the server without closing its connections. A signal takes a moment
// to arrive, so it returns only when a PING has gone unanswered.
func (s *Server) Freeze() {
	conn, err := net.Dial("tcp", s.Addr)
	s.signal(syscall.SIGSTOP)
	if err != nil {
		return // it answers nobody as it is
	}
	defer func() { _ = conn.Close() }()
	for reply := make([]byte, 256); err == nil; {
		_ = conn.SetDeadline(time.Now().Add(20 * time.Millisecond)) // if it fails, so does the write
		if _, err = conn.Write([]byte("PING\r\n")); err == nil {
			_, err = conn.Read(reply)
		}
	}
}

// Thaw lets a frozen server go on.
func (s *Server) Thaw() { s.signal(syscall.SIGCONT) }

func (s *Server) signal(sig syscall.Signal) {
	if err := s.process.Signal(sig); err != nil {
		s.tb.Fatalf("sending %v to redis-server: %v", sig, err)
	}
}
