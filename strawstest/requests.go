package strawstest

import (
	"context"
	"time"

	"github.com/drawstraws/straws"
)

// winners has a key come due again and again. The winner of each draw waits for its closure, or is cancelled
// on the way there. In the first case it returns what that gave, and in either a later call refreshes the key.
func (w *workload) winners() {
	opts := straws.Options{MinAge: 300 * time.Millisecond, MaxAge: time.Minute, Grace: 100 * time.Millisecond, Timeout: loadTimeout}
	for range 6 {
		calm := w.calm()
		ctx, cancel := context.WithCancel(context.Background())
		leaves := w.chance(0.5)
		if leaves {
			w.Go(func() {
				w.Sleep(w.upTo(30*time.Millisecond + w.trips(5)))
				cancel()
			})
		}
		c := w.begin(w.anyNode(), opts)
		c.cancelled = leaves
		var own *origin
		got, _ := w.get(ctx, c, "winners", func(_ context.Context, v *value) error {
			own = w.origins[v.Origin]
			w.Sleep(w.upTo(50 * time.Millisecond))
			return nil
		})
		cancel()
		if !leaves && calm() && (own == nil || got != own) {
			w.record.violate("node %d met a due value, and did not return that of its closure", c.node.index)
		}
		w.Sleep(2*time.Second + w.trips(10))
	}
}

// transaction is a request's, in its context.
type transaction struct {
	call  *call
	users int // loaders
}

type transactionKey struct{}

func (*transaction) Commit() error   { return nil }
func (*transaction) Rollback() error { return nil }

// transactions has callers with and without a transaction read one key, some of them in a hurry.
func (w *workload) transactions() {
	opts := straws.Options{MinAge: 200 * time.Millisecond, MaxAge: 400 * time.Millisecond, Timeout: loadTimeout, Background: w.chance(0.5)}
	w.together(10, 2*time.Second, func(int) {
		c := w.begin(w.anyNode(), opts)
		ctx, cancel := context.WithTimeout(context.Background(), w.upTo(time.Second))
		defer cancel()
		own := &transaction{call: c}
		if w.chance(0.5) {
			ctx = context.WithValue(ctx, transactionKey{}, own)
		}
		_, _ = w.get(ctx, c, "transactions", func(ctx context.Context, v *value) error {
			w.Sleep(w.upTo(100 * time.Millisecond))
			tx, ok := ctx.Value(transactionKey{}).(*transaction)
			if !ok {
				return nil
			} else if tx.call.returned {
				w.record.violate("node %d: a loader got the transaction of a call that had returned", c.node.index)
			}
			w.origins[v.Origin].owner = tx.call
			tx.users++
			defer func() { tx.users-- }()
			return w.sleep(ctx, w.upTo(300*time.Millisecond))
		})
		if own.users > 0 && w.harmless() {
			w.record.violate("node %d: a call returned while a loader used its transaction", c.node.index)
		}
	})
}
