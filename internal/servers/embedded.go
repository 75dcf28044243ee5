package servers

import (
	"sync"
	"time"

	"github.com/alicebob/miniredis/v2"
)

// This file runs miniredis in real time, for the demo and the tests.

// StartEmbedded runs miniredis on a loopback port until stop is called. Left to itself
// it never expires a key, so a goroutine moves its TTLs along.
func StartEmbedded() (addr string, stop func(), err error) {
	server, err := miniredis.Run()
	if err != nil {
		return "", nil, err
	}
	done := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		ticker := time.NewTicker(5 * time.Millisecond)
		defer ticker.Stop()
		for last := time.Now(); ; {
			select {
			case <-done:
				return
			case <-ticker.C:
				now := time.Now()
				server.FastForward(now.Sub(last))
				last = now
			}
		}
	})
	return server.Addr(), func() {
		close(done)
		running.Wait()
		server.Close()
	}, nil
}
