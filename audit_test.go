package straws_test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

const auditEvery = 10 * time.Second

func audited(c *straws.Client) straws.Options {
	opts := withTag(c)
	opts.Audit = auditEvery
	return opts
}

// row is an origin with one value. The empty one does not exist.
type row struct{ atomic.Value }

func newRow(value string) *row {
	r := &row{}
	r.Store(value)
	return r
}

func (r *row) load(context.Context) (string, error) {
	if value := r.Load().(string); value != "" {
		return value, nil
	}
	return "", straws.ErrNotFound
}

// untilAudited reads until an audit has begun and has had the time to load.
func untilAudited(f *rig.Fleet, c *straws.Client, read func()) {
	f.Helper()
	before := c.Stats().DrawsWon
	for start := time.Now(); c.Stats().DrawsWon == before; time.Sleep(100 * time.Millisecond) {
		rig.AtMost(f, "the wait for an audit", time.Since(start), 2*auditEvery)
		read()
	}
}

func audits(c *straws.Client) string {
	return fmt.Sprintf("%d wrong of %d", c.Stats().AuditsWrong, c.Stats().Audits)
}

// changes are the ways in which a row can change, with what they need of the options.
var changes = map[string]struct {
	before, after, says string
	notFoundAge         time.Duration
}{
	"updated":                 {"secret", "confidential", "confidential", 0},
	"deleted":                 {"secret", "", "not found", 0},
	"deleted, and remembered": {"secret", "", "not found", time.Hour},
	"inserted":                {"", "confidential", "confidential", time.Hour},
}

func TestAnAuditFindsAForgottenWriteAndMendsIt(t *testing.T) {
	for tier, adjust := range map[string]func(*straws.Options){
		"store":      func(*straws.Options) {},
		"local":      func(o *straws.Options) { o.Local = time.Hour },
		"Foreground": func(o *straws.Options) { o.Foreground = true },
		"LockOnly":   func(o *straws.Options) { o.Strategy = straws.LockOnly },
		"MaxLoads":   func(o *straws.Options) { o.MaxLoads = 1 },
	} {
		for name, change := range changes {
			t.Run(tier+"/"+name, func(t *testing.T) {
				onEveryPath(t, func(f *rig.Fleet, by path) {
					var log rig.LogBuffer
					c, db := f.Client(log.Attach), newRow(change.before)
					opts := audited(c)
					opts.NotFoundAge = change.notFoundAge
					adjust(&opts)
					get := by(opts, db.load)
					untilAudited(f, c, func() { get.says() })
					db.Store(change.after)
					untilAudited(f, c, func() { get.says() })
					opts.Audit = 0 // this read may fall in the next interval
					rig.Equal(f, "after the audit", by(opts, db.load).says(), change.says)
					time.Sleep(2 * time.Second)
					rig.Equal(f, "audits", audits(c), "1 wrong of 2")
					rig.Equal(f, "the key and the values in the log", fmt.Sprint(log.Count("key=item:k field="), log.Count("secret"), log.Count("confidential")), "1 0 0")
				})
			})
		}
	}
}

func TestAnAuditFindsWhatCameBeforeItsCommit(t *testing.T) {
	for how, invalidate := range excuses() { // the value of the Set is never committed
		t.Run(how, func(t *testing.T) {
			onEveryPath(t, func(f *rig.Fleet, by path) {
				c, db := f.Client(), newRow("old")
				get := by(audited(c), db.load)
				get.says()
				time.Sleep(time.Second)
				rig.Must(f, invalidate(f.Client()))
				time.Sleep(time.Millisecond)
				get.says()
				time.Sleep(2 * time.Second)
				db.Store("new")
				untilAudited(f, c, func() { get.says() })
				time.Sleep(2 * time.Second)
				rig.Equal(f, "audits, and the value", audits(c)+", "+get.says(), "1 wrong of 1, new")
			})
		})
	}
}

// excuses are the calls that a writer may make after its commit.
func excuses() map[string]func(*straws.Client) error {
	calls := maps.Clone(removals)
	calls["Set"] = func(c *straws.Client) error { return straws.Set(ctx, "item:k", "set", withTag(c)) }
	calls["MarkStale"] = func(c *straws.Client) error { return c.MarkStale(ctx, "item:k") }
	calls["MarkTagStale"] = func(c *straws.Client) error { return c.MarkTagStale(ctx, "t") }
	return calls
}

func TestAnAuditAccusesNoWriterThatInvalidates(t *testing.T) {
	for how, invalidate := range excuses() {
		for name, change := range changes {
			for _, when := range []time.Duration{100 * time.Millisecond, 900 * time.Millisecond} { // during the load, and after
				t.Run(fmt.Sprint(how, "/", name, "/", when), func(t *testing.T) {
					onEveryPath(t, func(f *rig.Fleet, by path) {
						c, writer, db := f.Client(), f.Client(), newRow(change.before)
						opts := audited(c)
						opts.NotFoundAge = change.notFoundAge
						get := by(opts, func(ctx context.Context) (string, error) {
							defer time.Sleep(300 * time.Millisecond)
							return db.load(ctx)
						})
						get.says()
						db.Store(change.after)
						time.Sleep(auditEvery)
						get.says() // the first hit, which is sure to be picked
						time.Sleep(when)
						rig.Must(f, invalidate(writer))
						for range 15 { // whatever these load or refresh must not hide the invalidation
							get.says()
							time.Sleep(50 * time.Millisecond)
						}
						time.Sleep(time.Second)
						rig.Equal(f, "audits", audits(c), "0 wrong of 1")
					})
				})
			}
		}
	}
}

func TestAWriterWhoseInvalidationIsInTheBacklogOrUnheardIsNotAccused(t *testing.T) {
	for how, remove := range removals {
		for name, change := range changes {
			for _, deaf := range []bool{false, true} {
				t.Run(fmt.Sprint(how, "/", name, "/", deaf), func(t *testing.T) {
					rig.InMemory(t, func(f *rig.Fleet) {
						var full atomic.Bool
						c, wire := wired(f, 0)
						wire.deaf = deaf
						wire.beforeWrite = func(straws.Write) error { return map[bool]error{true: rig.ErrOrigin}[full.Load()] }
						db, opts := newRow(change.before), audited(c)
						opts.NotFoundAge = change.notFoundAge
						get := newGetter(f, "Cache", opts, db.load)
						get.says()
						db.Store(change.after)
						untilAudited(f, c, func() { get.says() })
						if full.Store(!deaf); deaf {
							rig.Must(f, remove(f.Client()))
						} else {
							rig.FailsWith(f, remove(c), nil)
						}
						time.Sleep(2 * time.Second)
						rig.Equal(f, "audits", audits(c), "0 wrong of 1")
					})
				})
			}
		}
	}
}

// mute is the store of a writer that may not publish.
type mute struct{ straws.Store }

func (m mute) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	for i := range writes {
		writes[i].Hint = ""
	}
	return m.Store.Write(ctx, writes)
}

func muted(cfg *straws.Config) { cfg.Store = mute{cfg.Store} }

func TestAWriterThatSendsNoHintsIsNotAccusedOfAnUpdate(t *testing.T) {
	for how, invalidate := range excuses() {
		t.Run(how, func(t *testing.T) {
			onEveryPath(t, func(f *rig.Fleet, by path) {
				c, db := f.Client(), newRow("old")
				get := by(audited(c), db.load)
				get.says()
				db.Store("new")
				untilAudited(f, c, func() { get.says() })
				rig.Must(f, invalidate(f.Client(muted)))
				time.Sleep(2 * time.Second)
				rig.Equal(f, "audits", audits(c), "0 wrong of 1")
			})
		})
	}
}

func TestAnInvalidationOfSomethingElseOrTooLateIsNoExcuse(t *testing.T) {
	for name, change := range changes {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c, writer, db := f.Client(), f.Client(), newRow(change.before)
				opts := audited(c)
				opts.NotFoundAge = change.notFoundAge
				get := newGetter(f, "Cache", opts, db.load)
				get.says()
				db.Store(change.after)
				untilAudited(f, c, func() { get.says() })
				rig.Must(f, writer.Delete(ctx, rig.Numbered(10_000)...))
				rig.Must(f, writer.DeleteTag(ctx, "item:k", "other"))
				time.Sleep(1500 * time.Millisecond)
				rig.Must(f, writer.Delete(ctx, "item:k"))
				rig.Equal(f, "audits", audits(c), "1 wrong of 1")
			})
		})
	}
}

func TestAWriterMayDeleteATagThatOnlyTheOldValueHas(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		f.Expect("old", "k", tagging("old", func() {}, "product:1"), audited(c))
		untilAudited(f, c, func() { rig.Answers(f, "k", tagging("new", func() {}, "product:2"), audited(c)) })
		rig.Must(f, f.Client(muted).DeleteTag(ctx, "product:1"))
		time.Sleep(2 * time.Second)
		rig.Equal(f, "audits", audits(c), "0 wrong of 1")
	})
}

func TestAnAuditComparesValuesAndNotBytes(t *testing.T) {
	type offer struct {
		Labels map[string]int
		Until  time.Time
		Price  int
	}
	for _, codec := range []straws.Codec{straws.MsgpackCodec(), straws.JSONCodec(), gobCodec{}} {
		t.Run(codec.Name(), func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				var log rig.LogBuffer
				var loads, price atomic.Int64
				c, until := f.Client(log.Attach), time.Now()
				opts := audited(c)
				opts.Codec, opts.Compress = codec, true
				read := func() {
					_, err := straws.Cache(ctx, "k", func(context.Context) (offer, error) {
						o := offer{map[string]int{}, until.In(time.FixedZone("", 3600*int(loads.Add(1)))), int(price.Load())}
						for _, label := range rig.Numbered(500) {
							o.Labels["a long label that compresses "+label] = 1
						}
						return o, nil
					}, opts)
					rig.Must(f, err)
				}
				for range 3 {
					untilAudited(f, c, read)
				}
				price.Store(5)
				untilAudited(f, c, read)
				time.Sleep(2 * time.Second)
				rig.Equal(f, "audits, and the field in the log", fmt.Sprint(audits(c), ", ", log.Count("field=straws_test.offer.Price")), "1 wrong of 4, 1")
			})
		})
	}
}

type touchy struct{ N int64 }

func (touchy) Equal(touchy) bool { panic("oops") }

func TestOnlyAResultThatItsLoaderStandsByIsAnAudit(t *testing.T) {
	for name, refresh := range map[string]loader{
		"an error":  rig.Fails(rig.ErrOrigin),
		"DontStore": func(ctx context.Context) (string, error) { straws.DontStore(ctx); return "new", nil },
		"DontShare": func(ctx context.Context) (string, error) { straws.DontShare(ctx); return "new", nil },
		"a stale part": func(ctx context.Context) (string, error) {
			return straws.Cache(ctx, "part", rig.Fails(rig.ErrOrigin), straws.Options{Client: ctx.Value(userKey{}).(*straws.Client), StaleIfError: time.Hour})
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c := f.Client()
				f.Expect("part", "part", rig.Returns("part"), straws.Options{Client: c, MaxAge: time.Second, StaleIfError: time.Hour})
				f.Expect("old", "k", rig.Returns("old"), audited(c))
				untilAudited(f, c, func() { _, _ = straws.Cache(context.WithValue(ctx, userKey{}, c), "k", refresh, audited(c)) })
				time.Sleep(2 * time.Second)
				rig.Equal(f, "audits", audits(c), "0 wrong of 0")
			})
		})
	}
	rig.InMemory(t, func(f *rig.Fleet) {
		var log rig.LogBuffer
		c := f.Client(log.Attach)
		untilAudited(f, c, func() { _, _ = straws.Cache(ctx, "k", rig.Returns(touchy{time.Now().UnixNano()}), audited(c)) })
		time.Sleep(2 * time.Second)
		rig.Equal(f, "audits, and panics", fmt.Sprint(audits(c), ", ", log.Count("an Equal method panicked")), "0 wrong of 0, 1")
	})
}

func TestAnAuditLeavesAloneWhatIsBeingRefreshedOrMarkedOrNewerThanTheReplica(t *testing.T) {
	for name, prepare := range map[string]func(*rig.Fleet, straws.Options){
		"being refreshed": func(f *rig.Fleet, opts straws.Options) {
			opts.Client, opts.MinAge, opts.Audit = f.Client(), time.Second, 0
			opts.Background = true
			f.Expect("old", "k", rig.NewGate("new").Load, opts)
			time.Sleep(time.Second)
		},
		"marked":   func(f *rig.Fleet, _ straws.Options) { rig.Must(f, f.Client().MarkStale(ctx, "k")) },
		"just set": func(f *rig.Fleet, opts straws.Options) { rig.Must(f, straws.Set(ctx, "k", "old", opts)) },
	} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c := f.Client(lagging)
				f.Expect("old", "k", rig.Returns("old"), audited(c))
				time.Sleep(auditEvery)
				prepare(f, audited(c))
				rig.Answers(f, "k", rig.Returns("other"), audited(c))
				time.Sleep(2 * time.Second)
				rig.Equal(f, "audits, and tickets taken", fmt.Sprint(audits(c), ", ", c.Stats().LeasesTakenOver), "0 wrong of 0, 0")
			})
		})
	}
}

func TestAnAuditGoesBehindOtherLoadsAndOnlyOneWaits(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, busy, order := f.Client(), rig.NewGate("v"), make(chan string, 100)
		opts := straws.Options{Client: c, Name: "a", MaxLoads: 1, Audit: 100 * time.Millisecond, Background: true}
		noting := func(name string) loader {
			return func(context.Context) (string, error) { order <- name; return "v", nil }
		}
		for _, key := range rig.Numbered(20) {
			f.Expect("v", key, rig.Returns("v"), opts)
		}
		first := rig.Async(ctx, "busy", busy.Load, opts)
		for _, key := range rig.Numbered(20) {
			time.Sleep(opts.Audit)
			rig.AtMost(f, "a hit", rig.Takes(func() { f.Expect("v", key, noting("audit"), opts) }), 0)
		}
		miss := rig.Async(ctx, "cold", noting("miss"), opts)
		time.Sleep(time.Second)
		rig.Equal(f, "loads beside the busy one", len(order), 0)
		busy.Open()
		f.Yields("v", first)
		f.Yields("v", miss)
		time.Sleep(time.Second)
		rig.Equal(f, "the loads", fmt.Sprint(len(order), " ", <-order, " ", <-order), "2 miss audit")
	})
}

// A fifth of the keys in each call are out of date, however often they are mended.
func TestTheShareOfWrongAuditsIsThatOfTheHits(t *testing.T) {
	for _, local := range []time.Duration{0, time.Hour} {
		rig.InMemory(t, func(f *rig.Fleet) {
			const intervals = 500
			c, keys := f.Client(), rig.Numbered(10)
			load := func(_ context.Context, asked []string) (map[string]string, error) {
				values := map[string]string{}
				for _, key := range asked {
					if values[key] = "steady"; slices.Contains(keys[8:], key) {
						values[key] = time.Now().String()
					}
				}
				return values, nil
			}
			for range 2 * intervals {
				_, err := straws.CacheMany(ctx, keys, load, straws.Options{Client: c, MaxAge: 24 * time.Hour, Local: local, Audit: 2 * time.Second, Background: true})
				rig.Must(f, err)
				time.Sleep(time.Second)
			}
			// The bounds are six standard deviations off.
			if s := c.Stats(); s.Audits < intervals-2 || s.Audits > intervals || s.DrawsWon != s.Audits || s.AuditsWrong < 45 || s.AuditsWrong > 155 {
				f.Errorf("with a Local of %v: %s, in %d refreshes", local, audits(c), s.DrawsWon)
			}
		})
	}
}

// This is the recipe of docs/operations.md.
func TestAClassCanBeTakenOutOfTheCacheWhileMaxLoadsHolds(t *testing.T) {
	onEveryPath(t, func(f *rig.Fleet, by path) {
		var off atomic.Bool
		var running gauge
		db, clients := newRow("old"), f.Clients(4)
		var getters []getter
		for _, c := range clients {
			opts := withTag(c)
			opts.MaxLoads, opts.Local = 2, time.Hour
			getters = append(getters, by(opts, func(ctx context.Context) (string, error) {
				defer running.begin()()
				if time.Sleep(10 * time.Millisecond); off.Load() {
					straws.DontStore(ctx)
				}
				return db.load(ctx)
			}))
			rig.Equal(f, "before", getters[len(getters)-1].says(), "old")
		}
		off.Store(true)
		rig.Must(f, clients[0].DeleteTag(ctx, "t"))
		time.Sleep(time.Millisecond) // for the hint to reach the copies
		for _, want := range []string{"new", "newer"} {
			db.Store(want)
			allSucceed(f, 40, func(i int) (string, error) {
				got, err := getters[i%4](ctx, []string{"k", "a", "b", "c", "d"}[i%5])
				if got != want {
					f.Errorf("a call got %q, want %q", got, want)
				}
				return got, err
			})
		}
		rig.AtMost(f, "loads at once", running.peak, 2)
	})
}
