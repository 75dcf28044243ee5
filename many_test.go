package straws_test

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/redistest"
)

func numbered(n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = strconv.Itoa(i)
	}
	return keys
}

// batchOrigin is a loader of many keys. It has all but those that start with "gone".
type batchOrigin struct {
	takes time.Duration
	mu    sync.Mutex
	calls [][]string
}

func (o *batchOrigin) load(_ context.Context, keys []string) (map[string]string, error) {
	o.mu.Lock()
	o.calls = append(o.calls, slices.Clone(keys))
	o.mu.Unlock()
	time.Sleep(o.takes)
	values := map[string]string{"not asked for": "ignored"}
	for _, key := range keys {
		if !strings.HasPrefix(key, "gone") {
			values[key] = "of " + key
		}
	}
	clear(keys) // the slice is the loader's own
	return values, nil
}

func (o *batchOrigin) asked() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return fmt.Sprint(o.calls)
}

func (f *fleet) expectMany(want string, keys []string, o *batchOrigin, opts straws.Options) {
	f.Helper()
	got, err := straws.CacheMany(ctx, keys, o.load, opts)
	must(f, err)
	equal(f, "result", fmt.Sprint(got), want)
}

// overlappingBatches has each client ask for the same keys in its own order.
func (f *fleet) overlappingBatches(clients []*straws.Client, opts straws.Options) {
	o := &batchOrigin{takes: 50 * time.Millisecond}
	var callers sync.WaitGroup
	for _, c := range clients {
		callers.Go(func() {
			keys := numbered(100)
			rand.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
			for _, part := range [][]string{keys[:30], keys} {
				values, err := straws.CacheMany(ctx, part, o.load, with(c, opts))
				if err != nil || len(values) != len(part) || values[part[7]] != "of "+part[7] {
					f.Errorf("CacheMany of %d keys returned %d values and %v", len(part), len(values), err)
				}
			}
		})
	}
	callers.Wait()
	loaded := slices.Sorted(slices.Values(slices.Concat(o.calls...)))
	equal(f, "keys loaded", fmt.Sprint(loaded), fmt.Sprint(slices.Sorted(slices.Values(numbered(100)))))
}

func TestOverlappingBatchesLoadEachKeyOnce(t *testing.T) {
	onEveryStore(t, func(f *fleet) { f.overlappingBatches(f.clients(8), straws.Options{}) })
}

func TestABatchSharesEntriesAndTicketsWithCache(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		a, b, g, o := f.client(), f.client(), newGate("held"), &batchOrigin{}
		opts := straws.Options{Client: a, NotFoundAge: time.Minute}
		f.expect("cached", "a", returns("cached"), opts)
		single := async(ctx, "b", g.load, with(b, opts))
		f.until("the load begins", g.entered)
		go func() { // the batch loads its own keys before it waits for b
			f.until("the batch has loaded", func() bool { return o.asked() != "[]" })
			g.open()
		}()
		keys := []string{"a", "b", "c", "gone", "c", ""}
		f.expectMany("map[:of  a:cached b:held c:of c]", keys, o, opts)
		f.expectMany("map[:of  a:cached b:held c:of c]", keys, o, with(b, opts))
		f.expectMany("map[]", nil, o, opts)
		equal(f, "loader calls", o.asked(), "[[c gone ]]")

		f.yields("held", single)
		f.expect("of c", "c", fails(errOrigin), opts)
		_, err := straws.Cache(ctx, "gone", returns("never"), opts)
		failsWith(f, err, straws.ErrNotFound)
	})
}

func TestDueKeysOfABatchAreRefreshedTogether(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		c, o := f.client(), &batchOrigin{}
		opts, keys := straws.Options{Client: c}, []string{"a", "b", "fresh", "gone"}
		for _, key := range keys {
			must(f, straws.Set(ctx, key, "old", opts))
		}
		must(f, c.MarkStale(ctx, "a", "b", "gone"))
		f.expectMany("map[a:old b:old fresh:old gone:old]", keys, o, opts)
		f.until("the refresh lands", func() bool { return f.state(c, "gone").State == "absent" && f.state(c, "b").State == "fresh" })
		equal(f, "loader calls", o.asked(), "[[a b gone]]")

		must(f, c.MarkStale(ctx, "fresh"))
		opts.Foreground = true
		f.expectMany("map[a:of a b:of b fresh:of fresh]", keys[:3], o, opts)
	})
}

func TestAFailedBatchReturnsWhatItHas(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client()
		opts := straws.Options{Client: c, MaxAge: time.Minute, StaleIfError: time.Hour}
		must(f, straws.Set(ctx, "stale", "old", opts))
		time.Sleep(time.Minute)
		must(f, straws.Set(ctx, "fresh", "new", opts))
		values, err := straws.CacheMany(ctx, []string{"stale", "cold", "fresh"}, func(context.Context, []string) (map[string]string, error) {
			return nil, errOrigin
		}, opts)
		equal(f, "error", err, errOrigin)
		equal(f, "values", maps.Equal(values, map[string]string{"stale": "old", "fresh": "new"}), true)
		equal(f, "state", f.state(c, "cold").State, "absent")
	})
}

func TestTenThousandKeysTakeFewRoundTrips(t *testing.T) {
	proxy := redistest.NewProxy(t, redistest.Start(t).Addr, 0)
	f, o := at(t, proxy.Addr), &batchOrigin{}
	opts := straws.Options{Client: f.client(func(cfg *straws.Config) { cfg.Lease = time.Minute })}
	for _, limit := range []int64{200, 60} { // cold, then warm; a pipeline that is answered in pieces counts several times
		proxy.Requests.Store(0)
		values, err := straws.CacheMany(ctx, numbered(10_000), o.load, opts)
		must(t, err)
		equal(t, "values", len(values), 10_000)
		if trips := proxy.Requests.Load(); trips > limit {
			t.Errorf("%d round trips, want at most %d", trips, limit)
		}
	}
	equal(t, "loader calls", len(o.calls), 1)
}

// plodding is a store that takes its time over each write.
type plodding struct{ straws.Store }

func (s plodding) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	time.Sleep(time.Duration(len(writes)) * 300 * time.Microsecond)
	return s.Store.Write(ctx, writes)
}

func TestABatchThatOutlastsItsLeaseOnASlowStoreIsStored(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, o := f.client(func(cfg *straws.Config) { cfg.Store = plodding{cfg.Store} }), &batchOrigin{}
		for range 2 {
			_, err := straws.CacheMany(ctx, numbered(20_000), o.load, straws.Options{Client: c})
			must(f, err)
		}
		equal(f, "commits refused", c.Stats().CommitsRefused, 0)
		equal(f, "loader calls", len(o.calls), 1)
	})
}
