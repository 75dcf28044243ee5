package servers

import (
	"fmt"
	"strconv"
	"strings"
)

// Pair starts a primary and its replica.
func Pair(tb TB) (primary, replica *Server) {
	tb.Helper()
	primary = Start(tb, "repl-diskless-sync-delay 0")
	replica = Start(tb, "repl-diskless-sync-delay 0")
	replica.Follow(primary)
	replica.CatchUp(primary)
	return primary, replica
}

// Info returns a field of INFO.
func (s *Server) Info(field string) string {
	s.tb.Helper()
	_, rest, _ := strings.Cut(fmt.Sprint(s.Do("info")), "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// Follow makes the server a replica of another.
func (s *Server) Follow(primary *Server) {
	s.tb.Helper()
	s.Do("replicaof", "127.0.0.1", primary.port())
}

// CatchUp waits until a replica has all that its primary has now.
func (s *Server) CatchUp(primary *Server) {
	s.tb.Helper()
	offset := func(s *Server) int {
		n, _ := strconv.Atoi(s.Info("master_repl_offset"))
		return n
	}
	Eventually(s.tb, "the replica is linked", func() bool { return s.Info("master_link_status") == "up" })
	want := offset(primary)
	Eventually(s.tb, "the replica has caught up", func() bool { return offset(s) >= want })
}

// Lag has a replica catch up with its primary, and then get nothing more.
func (s *Server) Lag(primary *Server) {
	s.tb.Helper()
	s.CatchUp(primary)
	s.Do("config", "set", "masterauth", "wrong")
	s.Do("client", "kill", "type", "master")
}

// AwaitPromotion waits until a replica has become a primary.
func (s *Server) AwaitPromotion() {
	s.tb.Helper()
	Eventually(s.tb, "the replica is promoted", func() bool { return s.Info("role") == "master" })
}
