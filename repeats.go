package straws

import (
	"context"
	"errors"

	"github.com/drawstraws/straws/internal/backlog"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/relay"
	"github.com/drawstraws/straws/internal/repeat"
)

// This file is for invalidations that are carried out away from the call that made them:
// from the backlog, a second time for OriginLag, or from a table by strawspg.

var errTooManyRepeats = errors.New("too many invalidations are waiting for OriginLag to pass")

// applyWhereReachable is apply, but fails at once for the names whose servers are out.
func (c *Client) applyWhereReachable(ctx context.Context, op backlog.Op, names []string) []error {
	errs := make([]error, len(names))
	var reachable []string
	var places []int
	for i, name := range names {
		if c.link.Reachable(c.storeKey(invalidations[op].what, name)) {
			reachable = append(reachable, name)
			places = append(places, i)
		} else {
			errs[i] = link.ErrSkipped
		}
	}
	if len(reachable) > 0 {
		for i, err := range c.apply(ctx, c.meter("").port, op, reachable) {
			errs[places[i]] = err
		}
	}
	return errs
}

// replay is backlog.Backlog.Replay.
func (c *Client) replay(op backlog.Op, names []string) []bool {
	done := make([]bool, len(names))
	for i, err := range c.applyWhereReachable(c.workers.Context(), op, names) {
		done[i] = err == nil
		if done[i] {
			c.changed(invalidations[op].what, names[i])
		}
	}
	return done
}

// repeat is repeat.Queue.Repeat. What the store does not take goes to the backlog.
func (c *Client) repeat(items []repeat.Item) {
	ctx := c.workers.Context()
	for op := range backlog.Op(len(invalidations)) {
		classOf := map[string]string{}
		var names []string
		for _, it := range items {
			if _, known := classOf[it.Name]; it.Op == op && !known {
				names = append(names, it.Name)
				classOf[it.Name] = it.Class
			}
		}
		for i, err := range c.applyWhereReachable(ctx, op, names) {
			if m := c.meter(classOf[names[i]]); !c.obey(ctx, m, op, names[i], err) {
				_ = c.lose(m, errBacklogFull, op, names[i:i+1]) // there is no caller to tell
			}
		}
	}
}

func init() {
	relay.Of = func(client any) relay.Client {
		c := client.(*Client)
		return relay.Client{
			Namespace: c.cfg.Namespace, OriginLag: c.cfg.OriginLag, Closed: c.workers.Context().Done(),
			Invalidate: c.relay, Log: c.meter("").writeLog,
		}
	}
}

// relay is relay.Client.Invalidate.
func (c *Client) relay(ctx context.Context, op backlog.Op, names []string, again bool) []error {
	errs := c.applyWhereReachable(ctx, op, names)
	for i, name := range names {
		if errs[i] == nil && !again {
			c.meter("").note(ctx, Event{Kind: EventInvalidated})
		}
		c.changed(invalidations[op].what, name)
	}
	return errs
}
