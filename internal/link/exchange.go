package link

import (
	"context"
	"errors"
	"slices"

	"github.com/drawstraws/straws/internal/host"
)

// ErrSkipped is the error of a request that was given no lane.
var ErrSkipped = errors.New("skipped while the breaker is open")

// Reply is the answer to one request. Data may be shared: do not change it.
type Reply struct {
	Data []byte
	Err  error
}

// seat is one request's place on a trip.
type seat[Q any] struct {
	lane  *lane[Q]
	trip  *trip[Q]
	index int
}

// exchange sends each request down the lane that route gives it, and waits for
// the replies or the end of ctx. Lanes work side by side. A long list goes in
// parts, one after another, so that it crowds nobody out; a lane that fails
// one part is not tried again with the next.
//
// The replies go into room if that is large enough. It must be nil, or all zero.
func exchange[Q any](ctx context.Context, requests []Q, room []Reply, route func(Q) *lane[Q]) []Reply {
	replies := slices.Grow(room[:0], len(requests))[:len(requests)]
	var failed map[*lane[Q]]error
	seats := make([]seat[Q], 0, 4)
	for done := 0; done < len(requests); done += len(seats) {
		seats = seats[:0]
		for bytes := 0; done+len(seats) < len(requests) && len(seats) < maxItems && bytes < maxBytes; {
			q := requests[done+len(seats)]
			l := route(q)
			if l != nil && l.size != nil {
				bytes += l.size(q)
			}
			seats = append(seats, seat[Q]{lane: l})
		}
		part := requests[done : done+len(seats)]
		for i := range seats {
			if s := &seats[i]; s.lane != nil && s.trip == nil && failed[s.lane] == nil {
				s.lane.join(part[i:], seats[i:])
			}
		}
		for i, s := range seats {
			reply := &replies[done+i]
			switch {
			case s.lane == nil:
				reply.Err = ErrSkipped
			case s.trip == nil:
				reply.Err = failed[s.lane]
			default:
				*reply = s.await(ctx)
				if reply.Err != nil {
					if failed == nil {
						failed = make(map[*lane[Q]]error)
					}
					failed[s.lane] = reply.Err
				}
			}
		}
	}
	return replies
}

func (s seat[Q]) await(ctx context.Context) Reply {
	t := s.trip
	if !host.Fired(t.done) && s.lane.host.Wait(host.Forever, t.done, ctx.Done()) == host.Stopped {
		return Reply{Err: ctx.Err()}
	}
	if t.err != nil {
		return Reply{Err: t.err}
	}
	return Reply{Data: t.replies[s.index]}
}
