package straws_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// go-redis sends a write again when its connection drops, and the first copy may arrive late.

func TestAClaimThatArrivesAgainAfterADeleteDoesNotLetTheOldValueLand(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, repeatClaim := echoing(f)
		old := rig.NewGate("old")
		wait := rig.Async(ctx, "k", old.Load, straws.Options{Client: c})
		f.Until("it loads", old.Entered)
		f.Plant("straws:test:e:k", nil) // as the Delete of an older release does, or one on a full store
		repeatClaim()
		late := rig.Async(ctx, "k", rig.Returns("new"), straws.Options{Client: c})
		time.Sleep(time.Millisecond)
		old.Open()
		f.Yields("old", wait)
		f.Holds("", "k", c)
		f.Yields("new", late)
	})
}

func TestAClaimThatArrivesAgainAfterADeleteRevivesNoSideValue(t *testing.T) {
	for _, between := range []string{"nothing", "a load takes the place over"} {
		rig.InMemory(t, func(f *rig.Fleet) {
			c, repeatClaim := echoing(f)
			opts := straws.Options{Client: c}
			number := func(n int) int {
				got, err := straws.Cache(ctx, "k", rig.Returns(n), straws.Options{Client: f.Client()})
				rig.Must(f, err)
				return got
			}
			f.Expect("old", "k", rig.Returns("old"), opts)
			rig.Equal(f, "the side value", number(1), 1)
			rig.Must(f, c.Delete(ctx, "k"))
			repeatClaim()
			if between != "nothing" {
				f.Expect("new", "k", rig.Returns("new"), opts)
			}
			rig.Equal(f, fmt.Sprint("after ", between, ": the side value"), number(2), 2)
		})
	}
}

func TestASideValueFromDuringTheFirstLoadOutlastsIt(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, first := f.Client(), rig.NewGate("text")
		wait := rig.Async(ctx, "k", first.Load, straws.Options{Client: c})
		f.Until("it loads", first.Entered)
		for n, before := range []func(){func() {}, func() {}, func() { first.Open(); f.Yields("text", wait) }} {
			before()
			got, err := straws.Cache(ctx, "k", rig.Returns(n), straws.Options{Client: f.Client()})
			rig.Must(f, err)
			rig.Equal(f, "the side value", got, 0)
		}
		f.Holds("text", "k", c)
	})
}

func TestASetThatArrivesAgainAfterADeleteDoesNotLand(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var last straws.Write
		c, wire := wired(f, 0)
		wire.beforeWrite = func(w straws.Write) error { last = w; return nil }
		rig.Must(f, straws.Set(ctx, "k", "old", straws.Options{Client: c}))
		rig.Must(f, f.Client().Delete(ctx, "k"))
		_, err := f.Connect().Write(ctx, []straws.Write{last})
		rig.Must(f, err)
		f.Holds("", "k", c)
	})
}
