package straws_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/drawstraws/straws"
)

// go-redis sends a write again when its connection drops, and the first copy may arrive late.

func TestAClaimThatArrivesAgainAfterADeleteDoesNotLetTheOldValueLand(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, repeatClaim := f.echoing()
		old := newGate("old")
		wait := async(ctx, "k", old.load, straws.Options{Client: c})
		f.until("it loads", old.entered)
		f.plant("straws:test:e:k", nil) // as the Delete of an older release does, or one on a full store
		repeatClaim()
		late := async(ctx, "k", returns("new"), straws.Options{Client: c})
		time.Sleep(time.Millisecond)
		old.open()
		f.yields("old", wait)
		f.holds("", "k", c)
		f.yields("new", late)
	})
}

func TestAClaimThatArrivesAgainAfterADeleteRevivesNoSideValue(t *testing.T) {
	for _, strategy := range []straws.Strategy{straws.DrawStraws, straws.CacheAside} {
		for _, between := range []string{"nothing", "a load takes the place over"} {
			inMemory(t, func(f *fleet) {
				c, repeatClaim := f.echoing()
				opts := straws.Options{Client: c, Strategy: strategy}
				number := func(n int) int {
					got, err := straws.Cache(ctx, "k", returns(n), straws.Options{Client: f.client()})
					must(f, err)
					return got
				}
				f.expect("old", "k", returns("old"), opts)
				equal(f, "the side value", number(1), 1)
				must(f, c.Delete(ctx, "k"))
				repeatClaim()
				if between != "nothing" {
					f.expect("new", "k", returns("new"), opts)
				}
				equal(f, fmt.Sprint(strategy, ", after ", between, ": the side value"), number(2), 2)
			})
		}
	}
}

func TestASideValueFromDuringTheFirstLoadOutlastsIt(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, first := f.client(), newGate("text")
		wait := async(ctx, "k", first.load, straws.Options{Client: c})
		f.until("it loads", first.entered)
		for n, before := range []func(){func() {}, func() {}, func() { first.open(); f.yields("text", wait) }} {
			before()
			got, err := straws.Cache(ctx, "k", returns(n), straws.Options{Client: f.client()})
			must(f, err)
			equal(f, "the side value", got, 0)
		}
		f.holds("text", "k", c)
	})
}

func TestASetThatArrivesAgainAfterADeleteDoesNotLand(t *testing.T) {
	inMemory(t, func(f *fleet) {
		var last straws.Write
		c, wire := f.wired(0)
		wire.beforeWrite = func(w straws.Write) error { last = w; return nil }
		must(f, straws.Set(ctx, "k", "old", straws.Options{Client: c}))
		must(f, f.client().Delete(ctx, "k"))
		_, err := f.connect().Write(ctx, []straws.Write{last})
		must(f, err)
		f.holds("", "k", c)
	})
}
