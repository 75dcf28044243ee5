package link

import (
	"context"
	"errors"
	"fmt"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/meter"
)

// Port is the link as one class of keys uses it.
type Port struct {
	*Link
	Meter *meter.Meter // is told of its waits and failures

	skipSilent bool
}

// Port returns the link for the class that has this meter.
func (l *Link) Port(m *meter.Meter) Port { return Port{Link: l, Meter: m} }

// Impatient returns p for writes that are tried again later anyway. They do not wait
// for a server that is known not to answer.
func (p Port) Impatient() Port {
	p.skipSilent = true
	return p
}

// Failure returns the error for a user's call of op, which the store has failed with err.
func (p Port) Failure(ctx context.Context, op string, err error) error {
	if err == nil {
		return nil
	}
	if cause := p.Workers.Interrupted(ctx); cause != nil {
		return cause
	}
	return fmt.Errorf("straws: %s: the store failed: %w", op, err)
}

// Get reads keys, but for those behind an open breaker.
func (p Port) Get(ctx context.Context, keys []string) []Reply { return p.GetInto(ctx, keys, nil) }

// GetInto is Get with room for the replies, which spares a hit an allocation.
func (p Port) GetInto(ctx context.Context, keys []string, room []Reply) []Reply {
	if len(keys) == 0 {
		return nil
	}
	end := p.Meter.TraceStore(ctx, false)
	return p.report(ctx, end, p.get(ctx, keys, room))
}

// Write tries every write, whatever the breakers say, unless p is Impatient: a commit
// has no second chance. The replies hold the heads.
func (p Port) Write(ctx context.Context, writes []entry.Write) []Reply {
	if len(writes) == 0 {
		return nil
	}
	end := p.Meter.TraceStore(ctx, true)
	replies := p.write(ctx, writes, p.skipSilent)
	if p.Store.Warning != nil {
		if err := p.Store.Warning(); err != nil {
			p.Meter.StoreFailed(ctx, err)
		}
	}
	return p.report(ctx, end, replies)
}

func (p Port) report(ctx context.Context, end func(error), replies []Reply) []Reply {
	var failure error
	for i := range replies {
		if err := replies[i].Err; err != nil && !errors.Is(err, ErrSkipped) {
			failure = err
			p.Meter.StoreFailed(ctx, err)
			break
		}
	}
	if end != nil {
		end(failure)
	}
	return replies
}

// ErrContended is the error of an edit that other writers kept getting ahead of.
var ErrContended = errors.New("the key keeps changing")

// Edited is how an edit of one key ended.
type Edited struct {
	Head    []byte // the latest that was seen
	Applied bool   // the key is as the last write meant to leave it
	Err     error
}

// Edit changes n keys by compare-and-swap, all in the same round trips. First
// gives the head that key i is believed to have; nil will do as a guess. Next
// returns the write for a head, or false to leave the key alone, and is asked
// again whenever another head was in the way.
func (p Port) Edit(ctx context.Context, n int, first func(i int) []byte, next func(i int, head []byte) (entry.Write, bool)) []Edited {
	const maxRounds = 12
	edits := make([]Edited, n)
	open := make([]int, n)
	for i := range edits {
		open[i] = i
		if first != nil {
			edits[i].Head = first(i)
		}
	}
	writes := make([]entry.Write, 0, n)
	for range maxRounds {
		writes = writes[:0]
		var sent []int
		for _, i := range open {
			if w, wanted := next(i, edits[i].Head); wanted {
				w.IfHead = edits[i].Head
				writes = append(writes, w)
				sent = append(sent, i)
			}
		}
		open = sent
		refused := open[:0]
		for j, reply := range p.Write(ctx, writes) {
			e := &edits[open[j]]
			e.Err = reply.Err
			if e.Err != nil {
				continue
			}
			e.Head = reply.Data
			e.Applied = writes[j].Left(reply.Data)
			if !e.Applied {
				refused = append(refused, open[j])
			}
		}
		open = refused
		if len(open) == 0 {
			break
		}
	}
	for _, i := range open {
		edits[i].Err = ErrContended
	}
	return edits
}
