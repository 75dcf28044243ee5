package straws_test

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

func newClass[K comparable, V any](f *rig.Fleet, cfg straws.ClassConfig[K, V]) *straws.Class[K, V] {
	f.Helper()
	cfg.Options.Name = cmp.Or(cfg.Options.Name, "item")
	class, err := straws.NewClass(cfg)
	rig.Must(f, err)
	return class
}

// catalogue is an origin of items, which has those with ids above zero.
type catalogue struct {
	takes   time.Duration
	mu      sync.Mutex
	edition int
	batches []int
}

func (c *catalogue) loadMany(_ context.Context, ids []int) (map[int]string, error) {
	c.mu.Lock()
	c.batches = append(c.batches, len(ids))
	items := map[int]string{}
	for _, id := range ids {
		if id > 0 {
			items[id] = fmt.Sprint(id, "/", c.edition)
		}
	}
	c.mu.Unlock()
	time.Sleep(c.takes)
	return items, nil
}

// next starts a new edition, and returns the batches of the last.
func (c *catalogue) next() (batches []int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	batches, c.batches, c.edition = c.batches, nil, c.edition+1
	return batches
}

func gets[K comparable](f *rig.Fleet, want string, class *straws.Class[K, string], key K) {
	f.Helper()
	if got, err := class.Get(ctx, key); got != want || err != nil {
		f.Fatalf("Get(%v) = %q, %v; want %q", key, got, err, want)
	}
}

func TestAClassDoesAllThatCacheDoesOnTheSameEntries(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		c, origin := f.Client(), &catalogue{}
		items := newClass(f, straws.ClassConfig[int, string]{
			Options: straws.Options{Client: c, Tags: []string{"items"}}, LoadMany: origin.loadMany,
			TagsOf: func(id int) []string { return []string{fmt.Sprint("shelf:", id/10)} },
		})
		all, err := items.GetMany(ctx, []int{1, 2, 11, 1, -1})
		rig.Equal(f, "GetMany", fmt.Sprint(all, err, origin.next()), "map[1:1/0 2:2/0 11:11/0] <nil> [4]")
		_, err = items.Get(ctx, -1)
		rig.FailsWith(f, err, straws.ErrNotFound)
		f.Expect("1/0", "item:1", rig.Fails(rig.ErrOrigin), straws.Options{Client: c, Tags: []string{"items", "shelf:0"}})

		rig.Must(f, c.DeleteTag(ctx, "shelf:1"))
		gets(f, "1/0", items, 1)
		gets(f, "11/1", items, 11)
		rig.Must(f, items.SetMany(ctx, map[int]string{1: "one", 11: "eleven"}))
		rig.Must(f, items.Set(ctx, 2, "two"))
		rig.Must(f, c.DeleteTag(ctx, "shelf:1"))
		rig.Must(f, items.Delete(ctx, 1))
		for id, want := range map[int]string{1: "", 2: "two", 11: ""} {
			got, found, err := items.Peek(ctx, id)
			rig.Equal(f, "Peek", fmt.Sprint(got, found, err), fmt.Sprint(want, want != "", nil))
		}

		rig.Must(f, items.MarkStale(ctx, 2))
		gets(f, "two", items, 2)
		f.Until("it is refreshed", func() bool { got, _ := items.Get(ctx, 2); return got == "2/1" })
		origin.next()
		got, err := items.Refresh(ctx, 2)
		rig.Equal(f, "Refresh", fmt.Sprint(got, err), "2/2<nil>")
		gets(f, "2/2", items, 2)
	})
}

func TestOthersAreServedDuringAForcedRefresh(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		origin := &catalogue{takes: time.Second}
		items := newClass(f, straws.ClassConfig[int, string]{Options: straws.Options{Client: f.Client(), Local: time.Hour}, LoadMany: origin.loadMany})
		gets(f, "1/0", items, 1)
		origin.next()
		refreshed := make(chan string)
		go func() { got, _ := items.Refresh(ctx, 1); refreshed <- got }()
		time.Sleep(time.Millisecond)
		gets(f, "1/0", items, 1)
		rig.Equal(f, "Refresh, and its loads", fmt.Sprint(<-refreshed, origin.next()), "1/1[1]")
		gets(f, "1/1", items, 1)
	})
}

func keyOf[K comparable](f *rig.Fleet, key K) string {
	return newClass(f, straws.ClassConfig[K, int]{Load: func(context.Context, K) (int, error) { return 0, nil }}).Key(key)
}

func TestKeysAreReadableAndNeverCollide(t *testing.T) {
	f := &rig.Fleet{T: t}
	type pair struct{ a, B string }
	type stamped struct {
		netip.Addr
		Port uint16
	}
	rig.Equal(t, "keys", fmt.Sprint([]string{
		keyOf(f, "a:b"), keyOf(f, int8(-3)), keyOf(f, netip.IPv6Loopback()), keyOf(f, pair{"eu", "42"}), keyOf(f, stamped{netip.IPv6Loopback(), 80}),
	}), "[item:a:b item:-3 item:::1 item:eu:42 item:%3A%3A1:80]")

	part := rapid.StringOfN(rapid.RuneFrom([]rune(":%3A25")), 0, 4, -1)
	class := newClass(f, straws.ClassConfig[pair, int]{Load: func(context.Context, pair) (int, error) { return 0, nil }})
	seen := map[string]pair{}
	for i := range 5000 {
		key := pair{part.Example(2 * i), part.Example(2*i + 1)}
		if other, ok := seen[class.Key(key)]; ok && other != key {
			t.Fatalf("%q and %q are both %q", key, other, class.Key(key))
		}
		seen[class.Key(key)] = key
	}
}

func TestTheKeyOfAPointerFollowsWhatItPointsTo(t *testing.T) {
	class := newClass(&rig.Fleet{T: t}, straws.ClassConfig[*int, int]{
		Load: func(context.Context, *int) (int, error) { return 0, nil }, Key: func(id *int) string { return strconv.Itoa(*id) },
	})
	id := new(1)
	before := class.Key(id)
	*id = 2
	rig.Equal(t, "keys", before+" "+class.Key(id), "item:1 item:2")
}

func TestABadClassNamesItsFault(t *testing.T) {
	type config = straws.ClassConfig[int, string]
	named, load := straws.Options{Name: "item"}, func(context.Context, int) (string, error) { return "", nil }
	many := (&catalogue{}).loadMany
	for want, cfg := range map[string]config{
		"Name":       {Load: load},
		"LoadMany":   {Options: named},
		"BatchWait":  {Options: named, Load: load, BatchWait: time.Second},
		"MaxBatch":   {Options: named, LoadMany: many, MaxBatch: -1},
		"MaxAge":     {Options: straws.Options{Name: "item", MaxAge: -1}, Load: load},
		"Foreground": {Options: straws.Options{Name: "item", Foreground: true}, LoadMany: many, BatchWait: time.Second},
	} {
		_, err := straws.NewClass(cfg)
		rig.FailsWith(t, err, straws.ErrInvalidOptions, want)
	}
	type place struct{ Lat float64 }
	_, err := straws.NewClass(straws.ClassConfig[place, int]{Options: named, Load: func(context.Context, place) (int, error) { return 0, nil }})
	rig.FailsWith(t, err, straws.ErrInvalidOptions, "Key", "Lat", "float64")
}

func TestSeparateCallsShareTheirLoadsAndRefreshes(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		origin := &catalogue{takes: 10 * time.Millisecond}
		items := newClass(f, straws.ClassConfig[int, string]{
			Options: straws.Options{Client: f.Client(), MinAge: time.Minute}, BatchWait: 20 * time.Millisecond, MaxBatch: 50,
			LoadMany: func(ctx context.Context, ids []int) (map[int]string, error) {
				if ctx.Value(userKey{}) != nil {
					f.Error("a batch has the values of a request")
				}
				return origin.loadMany(ctx, ids)
			},
		})
		for _, what := range []string{"misses", "refreshes"} {
			rig.Steadily(2000, 50*time.Microsecond, func(i int) {
				if got, err := items.Get(context.WithValue(ctx, userKey{}, "A"), 1+i); got != fmt.Sprint(1+i, "/0") || err != nil {
					f.Errorf("Get(%d) = %q, %v", 1+i, got, err)
				}
			})
			time.Sleep(time.Second)
			batches := origin.next()
			rig.Equal(f, what, fmt.Sprint(len(batches), " of ", slices.Max(batches)), "40 of 50")
			time.Sleep(time.Minute)
		}
		start := time.Now()
		gets(f, "9999/2", items, 9999)
		rig.Equal(f, "the wait of a lone miss", time.Since(start), 30*time.Millisecond)
	})
}

func TestAClassWithOnlyLoadFailsEachKeyByItself(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		items := newClass(f, straws.ClassConfig[int, int]{Options: straws.Options{Client: f.Client()}, Load: func(_ context.Context, id int) (int, error) {
			return id, []error{nil, straws.ErrNotFound, rig.ErrOrigin}[id]
		}})
		got, err := items.GetMany(ctx, []int{0, 1, 2})
		rig.Equal(f, "GetMany", fmt.Sprint(got, err), "map[0:0] the origin is down")
	})
}
