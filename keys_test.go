package straws_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// These tests are of one law: different keys never share a value, and equal keys always do.

// apiKey keeps itself out of logs.
type apiKey string

func (apiKey) MarshalText() ([]byte, error) { return []byte("hidden"), nil }

// ownersOf returns a class whose values name their keys. A key that starts with "no" is not found.
func ownersOf(f *rig.Fleet, opts straws.Options, batchWait time.Duration) *straws.Class[apiKey, string] {
	return newClass(f, straws.ClassConfig[apiKey, string]{
		Options: opts, BatchWait: batchWait,
		LoadMany: func(_ context.Context, keys []apiKey) (map[apiKey]string, error) {
			if len(keys) > 1 {
				f.Errorf("one load has %d keys that ForKey cannot tell apart", len(keys))
			}
			time.Sleep(10 * time.Millisecond)
			if keys[0][:2] == "no" {
				return nil, nil
			}
			return map[apiKey]string{keys[0]: "owner of " + string(keys[0])}, nil
		},
	})
}

func TestKeysWithOneTextKeepTheirOwnValues(t *testing.T) {
	for _, batchWait := range []time.Duration{0, time.Millisecond} {
		for _, down := range []bool{false, true} {
			rig.InMemory(t, func(f *rig.Fleet) {
				clients, cut := wiredFleet(f, 2)
				cut(down)
				var before uint64
				for round := range 3 {
					var callers sync.WaitGroup
					for _, c := range clients {
						class := ownersOf(f, straws.Options{Client: c, Local: time.Hour, NotFoundAge: time.Hour}, batchWait)
						for _, key := range []apiKey{"key 1", "key 2", "key 3"} {
							callers.Go(func() { gets(f, "owner of "+string(key), class, key) })
						}
						callers.Go(func() {
							all, err := class.GetMany(ctx, []apiKey{"nobody's", "key 4", "key 1"})
							rig.Equal(f, "GetMany", fmt.Sprint(all, err), "map[key 1:owner of key 1 key 4:owner of key 4] <nil>")
						})
					}
					callers.Wait()
					loads := rig.Total(clients, func(s straws.Stats) uint64 { return s.Loads })
					if round > 0 && !down {
						rig.Equal(f, "loads once all are stored", loads, before)
					}
					before = loads
				}
			})
		}
	}
}

func TestSetPeekAndDeleteTellKeysWithOneTextApart(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		class := ownersOf(f, straws.Options{Client: f.Client()}, 0)
		peek := func(key apiKey) string { return fmt.Sprint(class.Peek(ctx, key)) }
		rig.Must(f, class.Set(ctx, "key 1", "set"))
		rig.Equal(f, "Peek", peek("key 1")+", "+peek("key 2"), "settrue <nil>, false <nil>")
		gets(f, "owner of key 2", class, "key 2")
		gets(f, "set", class, "key 1")
		rig.Must(f, class.Delete(ctx, "key 2"))
		rig.Equal(f, "after Delete", peek("key 2"), "false <nil>")
	})
}

// describing returns a class named "user", whose values spell out their keys.
func describing[K comparable](f *rig.Fleet, c *straws.Client) *straws.Class[K, string] {
	return newClass(f, straws.ClassConfig[K, string]{
		Options: straws.Options{Client: c, Name: "user", Local: time.Hour},
		Load:    func(_ context.Context, key K) (string, error) { return fmt.Sprintf("%T %+v", key, key), nil },
	})
}

func TestClassesOfOneNameAndOtherKeyTypesKeepTheirOwnValues(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		byID, byLogin := describing[int](f, c), describing[string](f, c)
		for range 4 {
			gets(f, "int 1", byID, 1)
			gets(f, "string 1", byLogin, "1")
			time.Sleep(100 * time.Millisecond)
		}
		rig.Equal(f, "loads", c.Stats().Loads, 2)

		rig.Must(f, byID.MarkStale(ctx, 1))
		f.Expect("by Cache", "user:1", rig.Returns("by Cache"), straws.Options{Client: c, Foreground: true})
		gets(f, "by Cache", byID, 1)
		gets(f, "string 1", byLogin, "1")
	})
}

func TestALoaderMayAskForAnotherKeyWithItsOwnText(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		byLogin := describing[string](f, c)
		byID := newClass(f, straws.ClassConfig[int, string]{
			Options: straws.Options{Client: c, Name: "user"},
			Load:    func(ctx context.Context, _ int) (string, error) { return byLogin.Get(ctx, "1") },
		})
		gets(f, "string 1", byID, 1)
	})
}

func TestInAStormNoKeyGetsTheResultOfAnotherWithItsText(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		clients, _ := wiredFleet(f, 4)
		var classes []*straws.Class[apiKey, string]
		for _, c := range clients {
			classes = append(classes, ownersOf(f, straws.Options{Client: c}, 0))
		}
		rig.Steadily(600, time.Millisecond, func(i int) {
			key := apiKey(fmt.Sprint("key ", i%3))
			if i%5 == 0 {
				_ = classes[0].Delete(ctx, key) // one that fails is only less of a storm
			}
			if got, err := classes[i%4].Get(ctx, key); got != "owner of "+string(key) {
				f.Errorf("%s got %q, %v", string(key), got, err)
			}
		})
	})
}

func TestAKeyWhoseFieldsHaveChangedPlacesGetsNoOtherKeysValue(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		type key struct{ Tenant, User int }
		gets(f, "straws_test.key {Tenant:1 User:2}", describing[key](f, f.Client()), key{Tenant: 1, User: 2})
		{
			type key struct{ User, Tenant int }
			gets(f, "straws_test.key {User:1 Tenant:2}", describing[key](f, f.Client()), key{Tenant: 2, User: 1})
		}
	})
}

func TestOneInstantIsOneKeyInAnyZone(t *testing.T) {
	type flight struct {
		Number int
		At     time.Time
	}
	rig.InMemory(t, func(f *rig.Fleet) {
		c, edition := f.Client(), "old"
		class := newClass(f, straws.ClassConfig[flight, string]{
			Options: straws.Options{Client: c, Local: time.Hour, NotFoundAge: time.Hour},
			LoadMany: func(_ context.Context, keys []flight) (map[flight]string, error) {
				values := map[flight]string{}
				for _, key := range keys { // as a database gives them back
					values[flight{key.Number, key.At.In(time.FixedZone("session", -7200))}] = edition
				}
				return values, nil
			},
		})
		now := time.Now()
		inTokyo := flight{1, now.In(time.FixedZone("JST", 9*3600))}
		gets(f, "old", class, inTokyo)
		gets(f, "old", class, flight{1, now})
		edition = "new"
		rig.Must(f, class.Delete(ctx, flight{1, now.UTC()}))
		all, err := class.GetMany(ctx, []flight{inTokyo, {1, now}, {2, now}})
		rig.Equal(f, "GetMany", fmt.Sprint(len(all), all[inTokyo], err), "3new<nil>")
		rig.Equal(f, "loads, and keys that were not asked for", fmt.Sprint(c.Stats().Loads, c.Stats().UnaskedKeys), "2 0")
	})
}
