package strawstest

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/rollback"
)

// mostLost is how far back a failover goes at most.
const mostLost = 5 * time.Second

// past is what a store that fails over remembers. The scheduler's turns guard it.
type past struct {
	failovers uint64
	changes   []change             // the oldest first
	expiries  map[string]time.Time // of each key, as its latest Put had it
}

// change is what a key was before a write.
type change struct {
	at, expiry time.Time
	key        string
	value      []byte
}

// remember takes in a write that found the value before and left the value after.
func (f *Fleet) remember(w straws.Write, before, after []byte) {
	p := &f.past
	if f.sim.Faults.FailoverEvery == 0 || slices.Equal(before, after) {
		return
	}
	now := time.Now()
	for len(p.changes) > 0 && now.Sub(p.changes[0].at) > mostLost {
		p.changes = p.changes[1:]
	}
	p.changes = append(p.changes, change{at: now, expiry: p.expiries[w.Key], key: w.Key, value: before})
	if expiry := now.Add(w.TTL); w.Op == straws.Put || expiry.After(p.expiries[w.Key]) {
		p.expiries[w.Key] = expiry
	}
}

// failOver undoes the latest writes, and ends every connection.
func (f *Fleet) failOver() {
	p := &f.past
	lost := f.upTo(mostLost)
	for _, c := range slices.Backward(p.changes) {
		if time.Since(c.at) > lost {
			break
		}
		w := straws.Write{Op: straws.Put, Key: c.key, Value: c.value, TTL: time.Until(c.expiry), Force: true}
		if len(c.value) == 0 || w.TTL <= 0 {
			w.Op = straws.Remove
		}
		_, _ = f.store.Write(context.Background(), []straws.Write{w}) // it cannot fail
		p.expiries[c.key] = c.expiry
	}
	p.changes = nil
	p.failovers++
	f.record.wentBack()
	for _, n := range f.nodes {
		f.record.log(n, "the store has gone back by %v", lost)
		n.troubled.Store(true)
		n.hangUp()
	}
}

// Witness implements rollback.Simulated.
func (n *node) Witness() rollback.Witness {
	if n.fleet.sim.Faults.FailoverEvery == 0 || n.fleet.storeIs == mute {
		return nil
	}
	return witness{n}
}

// witness is that of one server, which a client reaches by a new connection after each failover.
type witness struct{ *node }

func (w witness) Doubts(string) uint64 { return w.fleet.past.failovers }

func (w witness) Testify(_ context.Context, key string) (said rollback.Testimony, err error) {
	f := w.fleet
	err = w.roundTrip(func() {
		said.Sign = strconv.FormatUint(f.past.failovers, 10)
		said.Value = valueIn(f.store, key)
		said.TTL = time.Until(f.past.expiries[key])
	})
	return said, err
}

func (w witness) Mark(ctx context.Context, write entry.Write) ([]byte, error) {
	heads, err := w.Write(ctx, []straws.Write{{
		Op: straws.Op(write.Op), Key: write.Key, Value: write.Value, TTL: write.TTL, IfHead: write.IfHead,
		Channel: entry.NewKeyspace(w.fleet.sim.Config.Namespace).Root, Hint: write.Hint,
	}})
	if err != nil {
		return nil, err
	}
	return heads[0], nil
}

func (witness) Survey(context.Context, []string) ([]int, error) { return []int{0}, nil }

func (witness) Leave(context.Context, string) {}

func (witness) Ask(context.Context, string) (rollback.Standing, bool) {
	return rollback.Standing{}, false
}

func (witness) Sweep(context.Context, string, string, uint64) (uint64, error) {
	return 0, rollback.ErrCannotSweep
}
