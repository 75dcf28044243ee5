package flight

import (
	"context"
	"sync/atomic"

	"github.com/drawstraws/straws/internal/host"
)

// presence is whether a job's call is still there. Its closure may use things that end with it.
type presence struct {
	cancelled <-chan struct{}
	returned  atomic.Bool
	wakes     []chan struct{} // of the batches that it has started; only its own goroutine has this
}

func (p *presence) gone() bool { return p.returned.Load() || host.Fired(p.cancelled) }

// leaderLeft reports whether it is too late for the loader to start.
func (j *Job) leaderLeft() bool { return j.Foreground && j.caller.gone() }

// CallerReturns is for the end of the call.
func (j *Job) CallerReturns(context.Context) {
	j.caller.returned.Store(true)
	if j.Foreground {
		for _, wake := range j.caller.wakes {
			host.Signal(wake)
		}
	}
}
