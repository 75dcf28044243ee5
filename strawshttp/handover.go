package strawshttp

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws"
)

var errRequestOver = errors.New("strawshttp: the request that was to run the handler is over")

// noteAges are those of a note. A busy URL is tried again soon, so that one odd
// response does not keep it out of the cache for long.
var noteAges = straws.Ages{MinAge: 5 * time.Second, MaxAge: 2 * time.Minute}

// handover is what a visit's loader and its request tell each other. The loader has a
// goroutine of its own, may outlive the request, and otherwise only reads what the visit found.
type handover struct {
	called  atomic.Bool
	left    chan struct{}      // closed when the call has returned
	flushed chan time.Duration // how much longer the response may take before it is a stream
	result  chan result

	// limited says that the response is known to be for the cache, so that Timeout ends its handler too.
	limited atomic.Bool
}

type result struct {
	page *page
	err  error
}

func newHandover() *handover {
	return &handover{left: make(chan struct{}), flushed: make(chan time.Duration, 1), result: make(chan result, 1)}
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
	ctx = v.call.Listener.In(ctx) // what the loader says must not reach a cache around this one
	var streaming, slow <-chan time.Time
	for asks, left := v.call.Loads, v.left; ; {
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
