package straws_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

var errForbidden = errors.New("403")

func refuses(ctx context.Context) (string, error) {
	time.Sleep(100 * time.Millisecond)
	return "", errors.Join(errForbidden, straws.SetStaleIfError(ctx, 0))
}

func TestNoOldValueStandsInForARefusal(t *testing.T) {
	for name, test := range map[string]struct {
		age    time.Duration
		adjust func(*straws.Options, *wire)
		fn     func(straws.Options) loader
	}{
		"stale":             {age: 10 * time.Minute},
		"due":               {age: 4 * time.Minute, adjust: func(opts *straws.Options, _ *wire) { opts.Foreground = true }},
		"the store is full": {age: 10 * time.Minute, adjust: func(_ *straws.Options, w *wire) { w.beforeWrite = refuseAllButRemovals }},
		"the store is down": {age: 10 * time.Minute, adjust: func(_ *straws.Options, w *wire) { w.down.Store(true) }},
		"of a part":         {age: 10 * time.Minute, fn: func(opts straws.Options) loader { return madeOf("part", refuses, opts) }},
	} {
		t.Run(name, func(t *testing.T) {
			onEveryPath(t, func(f *rig.Fleet, by path) {
				c, wire := wired(f, 0)
				opts := straws.Options{Client: c, StaleIfError: time.Hour, Local: time.Hour}
				elsewhere := rig.With(f.Client(), opts)
				for range 2 { // so that both have copies
					warm(f, by, opts, time.Second)
					warm(f, by, elsewhere, time.Second)
				}
				if time.Sleep(test.age); test.adjust != nil {
					test.adjust(&opts, wire)
				}
				fn := refuses
				if test.fn != nil {
					fn = test.fn(opts)
				}
				get, waiter := by(opts, fn), make(chan string, 1)
				time.AfterFunc(50*time.Millisecond, func() { waiter <- get.says() })
				rig.Equal(f, "its caller's answer", get.says(), "403")
				if got := <-waiter; name != "due" { // a value that is due is served until the refusal
					rig.Equal(f, "that of one who waited", got, "403")
				}

				rig.Equal(f, "after another failure", by(opts, rig.Fails(rig.ErrOrigin)).says(), rig.ErrOrigin.Error())
				wire.down.Store(false)
				time.Sleep(10 * time.Second)
				rig.Equal(f, "in another process", by(elsewhere, rig.Fails(rig.ErrOrigin)).says(), rig.ErrOrigin.Error())
			})
		})
	}
}

func TestARefusalInTheBackgroundEndsTheOldValueToo(t *testing.T) {
	onEveryPath(t, func(f *rig.Fleet, by path) {
		opts := straws.Options{Client: f.Client(), Background: true}
		warm(f, by, opts, 4*time.Minute)
		rig.Equal(f, "meanwhile", by(opts, refuses).says(), "old")
		time.Sleep(time.Second)
		f.Holds("", "item:k", opts.Client)
	})
}

func TestARefusalOfOneKeyLeavesTheOthersOfItsBatch(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client(), StaleIfError: time.Hour}
		f.ExpectMany("map[a:of a b:of b]", []string{"a", "b"}, new(rig.BatchOrigin), opts)
		time.Sleep(10 * time.Minute)
		got, err := straws.CacheMany(ctx, []string{"a", "b"}, func(ctx context.Context, _ []string) (map[string]string, error) {
			_, err := refuses(straws.ForKey(ctx, "a"))
			return nil, err
		}, opts)
		rig.FailsWith(f, err, errForbidden)
		rig.Equal(f, "the values", got["a"]+","+got["b"], ",of b")
	})
}

func TestALoadThatIsCutOffRefusesNothing(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := rig.With(f.Client(), minuteAges)
		dueEntry(f, "k", opts)
		f.Expect("old", "k", func(ctx context.Context) (string, error) {
			rig.Must(f, straws.SetStaleIfError(ctx, 0))
			return rig.NewGate("never").Load(ctx)
		}, opts)
		rig.Must(f, opts.Client.Close())
		f.Holds("old", "k", f.Client())
	})
}

func TestAPanicOrATimeoutAfterARefusalIsNotHiddenEither(t *testing.T) {
	for _, end := range []func(){func() { panic("oops") }, func() { time.Sleep(2 * time.Second) }} {
		onEveryPath(t, func(f *rig.Fleet, by path) {
			opts := straws.Options{Client: f.Client(), StaleIfError: time.Hour, Timeout: time.Second}
			warm(f, by, opts, 10*time.Minute)
			_, err := by(opts, func(ctx context.Context) (string, error) { defer end(); return refuses(ctx) })(ctx, "k")
			rig.FailsWith(f, err, nil)
			time.Sleep(2 * time.Second)
		})
	}
}
