package strawshttp

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws"
)

var errRequestOver = fmt.Errorf("strawshttp: the request that was to run the handler is over: %w", context.Canceled)

// noteAges are those of a note. A busy URL is tried again soon, so that one odd
// response does not keep it out of the cache for long.
var noteAges = straws.Ages{MinAge: 5 * time.Second, MaxAge: 2 * time.Minute}

// handover is what a visit's loader and its request tell each other. The loader has a
// goroutine of its own, may outlive the request, and otherwise only reads what the visit found.
type handover struct {
	called  atomic.Bool
	asks    chan context.Context // the loader's context, which asks the request to run the handler
	left    chan struct{}        // closed when the call has returned
	flushed chan time.Duration   // how much longer the response may take before it is a stream
	result  chan result

	// limited says that the response is known to be for the cache, so that Timeout ends its handler too.
	limited atomic.Bool
}

type result struct {
	page *page
	err  error
}

func newHandover() *handover {
	return &handover{asks: make(chan context.Context), left: make(chan struct{}), flushed: make(chan time.Duration, 1), result: make(chan result, 1)}
}

// Loads implements engine.Inline.
func (v *visit) Loads() <-chan context.Context {
	if v.handover == nil {
		return nil
	}
	return v.asks
}

func (v *visit) leave() {
	if v.handover != nil {
		close(v.left)
	}
}

// load is the loader. It has the request run the handler, and returns what comes of that.
func (v *visit) load(ctx context.Context) (*page, error) {
	if v.called.Swap(true) {
		return nil, errRequestOver
	}
	var streaming, slow <-chan time.Time
	asks := v.asks
	left := v.left
	for {
		select {
		case asks <- ctx:
			asks = nil
			left = nil
			slow = v.lastMoment(ctx)
		case <-left:
			return nil, errRequestOver
		case patience := <-v.flushed:
			streaming = time.After(patience)
		case <-streaming:
			return note(ctx, aStream)
		case <-slow:
			return note(ctx, tooSlow)
		case r := <-v.result:
			return r.page, r.err
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// lastMoment fires just before the default Timeout would fail a load that no old page can stand in
// for. Nobody has asked for that limit, so the requests that wait had better run the handler.
func (v *visit) lastMoment(loader context.Context) <-chan time.Time {
	deadline, ok := loader.Deadline()
	if !ok || v.Options.Timeout != 0 || v.hasPage() {
		return nil
	}
	return time.After(time.Until(deadline) - time.Second)
}

// note is the result of a load whose response is not for sharing. Requests that find
// it go straight to the handler.
func note(ctx context.Context, why reason) (*page, error) {
	return noteOf(why), cmp.Or(straws.SetAges(ctx, noteAges), straws.SetStaleIfError(ctx, 0))
}
