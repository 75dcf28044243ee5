package straws_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// ofParts returns the loader of a page that reads 1,000 parts, each of which has its number as a tag.
func ofParts(value string, c *straws.Client) loader {
	return func(ctx context.Context) (string, error) {
		for _, n := range rig.Numbered(1000) {
			if _, err := straws.Cache(ctx, "part:"+n, rig.Returns("v"), straws.Options{Client: c, Tags: []string{n}}); err != nil {
				return "", err
			}
		}
		return value, nil
	}
}

// keyCounter counts the round trips and the keys of reads.
type keyCounter struct {
	straws.Store
	trips, keys atomic.Int64
}

func (s *keyCounter) Get(ctx context.Context, keys []string) ([][]byte, error) {
	s.trips.Add(1)
	s.keys.Add(int64(len(keys)))
	return s.Store.Get(ctx, keys)
}

func TestAHitOnAPageOfAThousandPartsReadsFourKeys(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		writer, store := f.Client(), &keyCounter{Store: f.Connect()}
		reader := straws.Options{Client: f.Client(func(cfg *straws.Config) { cfg.Store = store })}
		f.Expect("v", "page", ofParts("v", writer), straws.Options{Client: writer})
		for range 3 {
			f.Expect("v", "page", rig.Returns("again"), reader) // this one reads the tags
			store.trips.Store(0)
			store.keys.Store(0)
			for range 100 {
				f.Expect("v", "page", rig.Returns("again"), reader)
			}
			rig.Equal(f, "round trips", store.trips.Load(), 100)
			rig.Equal(f, "keys", store.keys.Load(), 400)
			rig.Must(f, writer.DeleteTag(ctx, "of no part"))
		}
	})
}

func TestAPageOfAThousandPartsFollowsEachInvalidation(t *testing.T) {
	// As commit 6c747ea does it, which ends no lull.
	released := func(f *rig.Fleet) *straws.Client {
		c, wire := wired(f, 0)
		wire.beforeWrite = func(w straws.Write) error {
			if lull := f.Raw(w.Key); w.Op == straws.Remove && strings.Contains(w.Key, ":t:{") {
				time.AfterFunc(time.Nanosecond, func() { f.Plant(w.Key, lull) })
			}
			return nil
		}
		return c
	}
	for name, test := range map[string]struct {
		invalidate func(*rig.Fleet) error
		within     time.Duration
	}{
		"DeleteTag":                       {invalidate: func(f *rig.Fleet) error { return f.Client().DeleteTag(ctx, "700") }},
		"MarkTagStale":                    {invalidate: func(f *rig.Fleet) error { return f.Client().MarkTagStale(ctx, "700") }},
		"Reset":                           {func(f *rig.Fleet) error { return f.Client().Reset(ctx) }, time.Second},
		"an eviction":                     {func(f *rig.Fleet) error { f.Plant("straws:test:t:700", nil); return nil }, time.Second},
		"the last release's DeleteTag":    {func(f *rig.Fleet) error { return released(f).DeleteTag(ctx, "700") }, time.Millisecond},
		"the last release's MarkTagStale": {func(f *rig.Fleet) error { return released(f).MarkTagStale(ctx, "700") }, time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c, wire := wired(f, 0)
				wire.deaf = true
				opts := straws.Options{Client: c, Foreground: true}
				for range 3 {
					f.Expect("old", "page", ofParts("old", c), opts)
				}
				rig.Must(f, test.invalidate(f))
				time.Sleep(test.within)
				f.Expect("new", "page", rig.Returns("new"), opts)
			})
		})
	}
}

func TestAPageThatIsReadDuringADeleteTagDoesNotOutliveIt(t *testing.T) {
	const roundTrip = 10 * time.Millisecond
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		writer, _ := wired(f, roundTrip)
		opts := straws.Options{Client: c}
		for trips := range 12 { // the read comes after each write in turn
			f.Expect("old", "page", ofParts("old", c), opts)
			deleted := make(chan error)
			go func() { deleted <- writer.DeleteTag(ctx, "700") }()
			time.Sleep(time.Duration(trips) * roundTrip * 3 / 4)
			_, _, err := straws.Peek[string](ctx, "page", opts)
			rig.Must(f, err)
			rig.Must(f, <-deleted)
			f.Holds("", "page", c)
			time.Sleep(5 * time.Second)
		}
	})
}

func TestALocalCopyThatIsMadeDuringADeleteTagDoesNotOutliveIt(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client(), Local: time.Hour}
		writer, wire := wired(f, 0)
		wire.beforeWrite = func(w straws.Write) error {
			if w.Op == straws.Remove { // of the tag's version, and then of the lull
				time.Sleep(time.Millisecond)
				_, _, _ = straws.Peek[string](ctx, "page", opts)
				_, _ = straws.Cache(ctx, "page", rig.Returns("new"), opts)
			}
			return nil
		}
		f.Expect("old", "page", ofParts("old", opts.Client), opts)
		time.Sleep(2 * time.Second)
		rig.Must(f, writer.DeleteTag(ctx, "700"))
		f.Expect("new", "page", rig.Returns("new"), opts)
	})
}
