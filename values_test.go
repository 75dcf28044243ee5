package straws_test

import (
	"bytes"
	"cmp"
	"context"
	"encoding/gob"
	"math/big"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

// roundTrip checks that a miss and a hit on value both return want.
func roundTrip[T any](t rapid.TB, c *straws.Client, value, want T) {
	t.Helper()
	if err := c.Delete(ctx, "k"); err != nil {
		t.Fatal(err)
	}
	for i, what := range []string{"miss", "hit"} {
		loads := 0
		got, err := straws.Cache(ctx, "k", func(context.Context) (T, error) { loads++; return value, nil }, straws.Options{Client: c})
		if err != nil || loads != 1-i || !reflect.DeepEqual(got, want) {
			t.Fatalf("the %s returned %#v, %v after %d loads; want %#v", what, got, err, loads, want)
		}
	}
}

func unchanged[T any](t rapid.TB, c *straws.Client, value T) {
	t.Helper()
	roundTrip(t, c, value, value)
}

func useCodec(codec straws.Codec) func(*straws.Config) {
	return func(cfg *straws.Config) { cfg.Codec = codec }
}

func onEveryCodec(t *testing.T, test func(*rig.Fleet, *straws.Client)) {
	for _, codec := range []straws.Codec{straws.MsgpackCodec(), straws.JSONCodec()} {
		t.Run(codec.Name(), func(t *testing.T) {
			store := straws.NewMemoryStore(straws.MemoryConfig{})
			f := &rig.Fleet{T: t, Connect: func() straws.Store { return store }}
			test(f, f.Client(useCodec(codec)))
		})
	}
}

type record struct {
	Flag    bool
	Small   int8
	Large   uint64
	Ratio   float64
	Text    string
	Bytes   []byte
	Pair    [2]int32
	Maybe   *string
	ByName  map[string][]int16
	ByIndex map[int]rig.Variant
}

func TestAnyRecordSurvivesARoundTrip(t *testing.T) {
	onEveryCodec(t, func(f *rig.Fleet, c *straws.Client) {
		rapid.Check(f.T, func(t *rapid.T) { unchanged(t, c, rapid.Make[[]record]().Draw(t, "records")) })
	})
}

func TestNoValueIsSpecial(t *testing.T) {
	onEveryCodec(t, func(f *rig.Fleet, c *straws.Client) {
		for _, text := range []string{"", "null", "*", "\x00", "straws:test:g"} {
			unchanged(f, c, text)
		}
		unchanged(f, c, 0)
		unchanged(f, c, struct{}{})
		unchanged(f, c, (*rig.Product)(nil))
		unchanged(f, c, []int(nil))
		unchanged(f, c, []int{})
		unchanged(f, c, map[string]int{})
		unchanged[any](f, c, nil)
		unchanged(f, c, new(rig.SampleProduct(1)))
		unchanged(f, c, *new(big.Int).Lsh(big.NewInt(1), 100))
		unchanged(f, c, netip.MustParseAddr("192.0.2.1"))
	})
}

func TestMsgpackIgnoresJSONTags(t *testing.T) {
	type user struct {
		Name   string `json:"name,omitempty"`
		Secret string `json:"-"`
		Skip   string `msgpack:"-"`
		hidden string
	}
	rig.InMemory(t, func(f *rig.Fleet) {
		roundTrip(f, f.Client(), user{"a", "b", "c", "d"}, user{"a", "b", "", "d"})
	})
}

func TestAValueOverTheLimitIsReturnedButNotStored(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var log rig.LogBuffer
		c, o := f.Client(log.Attach), &rig.Origin{}
		opts, fits := straws.Options{Client: c}, strings.Repeat("x", 32<<20-5)
		f.Expect(fits, "fits", rig.Returns(fits), opts)
		f.Expect(fits, "fits", o.Load, opts)

		f.Expect(fits+"x", "k", rig.Returns(fits+"x"), opts)
		rig.FailsWith(f, straws.Set(ctx, "k", fits+"x", opts), straws.ErrTooLarge)
		rig.Equal(f, "state", f.State(c, "k").State, "absent")
		rig.Equal(f, "counted", c.Stats().TooLarge, 1)
		rig.Equal(f, "logged", log.Count("too large to store"), 1)
	})
}

func TestNoKeyOrNamespaceCollides(t *testing.T) {
	names := []string{"", "a", "a:e", "a:e:", "e:", ":e:", "g", ":g", "t:a", "p:0", "%3A", ":", "{a}", "*", "\x00\xff\n", strings.Repeat("k", 16<<10)}
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		clients := map[string]*straws.Client{}
		for _, ns := range names {
			clients[ns] = f.Client(func(cfg *straws.Config) { cfg.Namespace = cmp.Or(ns, straws.Unnamed) })
			for _, key := range names {
				f.Expect(ns+"|"+key, key, rig.Returns(ns+"|"+key), straws.Options{Client: clients[ns], Tags: []string{key}})
			}
		}
		rig.Must(f, clients["a"].Reset(ctx))
		delete(clients, "a")
		for ns, c := range clients {
			for _, key := range names {
				f.Holds(ns+"|"+key, key, c)
			}
		}
	})
}

func TestRedisKeysHoldTheUsersKey(t *testing.T) {
	addr := rig.Miniredis(t)
	rig.Must(t, straws.Set(ctx, "product:42", 1, straws.Options{Client: rig.At(t, addr).Client()}))
	rig.Equal(t, "keys", servers.Dial(t, addr).Exists(ctx, "straws:test:e:product:42").Val(), 1)
}

func TestADamagedEntryCostsOneReload(t *testing.T) {
	t.Parallel()
	const storeKey = "straws:test:e:k"
	flip := func(at int) func([]byte) []byte {
		return func(data []byte) []byte { data[at] ^= 4; return data }
	}
	bad := func(s straws.Stats) uint64 { return s.BadEntries }
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		clients := f.Clients(3)
		rig.Must(f, straws.Set(ctx, "other", "loaded", straws.Options{Client: clients[0]}))
		rig.ReloadsOnce(f, clients)
		for name, damage := range map[string]func([]byte) []byte{
			"a cut header":     func(data []byte) []byte { return data[:40] },
			"a cut value":      func(data []byte) []byte { return data[:len(data)-1] },
			"a flipped header": flip(57),
			"a flipped value":  flip(straws.HeadSize + 2),
			"a newer format":   flip(2),
			"foreign":          func([]byte) []byte { return []byte(`{"written":"by someone else"}`) },
			"another key's":    func([]byte) []byte { return f.Raw("straws:test:e:other") },
		} {
			f.Plant(storeKey, damage(bytes.Clone(f.Raw(storeKey))))
			rig.Equal(f, name, f.State(clients[0], "k").State, "damaged")
			before := rig.Total(clients, bad)
			rig.ReloadsOnce(f, clients)
			rig.Equal(f, name+" counted", rig.Total(clients, bad) > before, true)
		}
	})
}

// gobCodec is a user's codec. If picky, it refuses the values of "poison".
type gobCodec struct{ picky bool }

func (gobCodec) Name() string { return "gob" }

func (gobCodec) Marshal(v any) ([]byte, error) {
	var buf bytes.Buffer
	err := gob.NewEncoder(&buf).Encode(v)
	return buf.Bytes(), err
}

func (c gobCodec) Unmarshal(data []byte, v any) error {
	if c.picky && bytes.Contains(data, []byte("poison")) {
		panic("poisoned")
	}
	return gob.NewDecoder(bytes.NewReader(data)).Decode(v)
}

func TestAnIntactEntryThatDoesNotDecodeCostsOneReload(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		rig.Must(f, straws.Set(ctx, "k", "poison", straws.Options{Client: f.Client(useCodec(gobCodec{}))}))
		rig.ReloadsOnce(f, f.Clients(3, useCodec(gobCodec{picky: true})))
	})
}

func TestACallerWhoseOldValueDoesNotDecodeWaitsForTheLoad(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{MaxAge: time.Second, StaleIfError: time.Hour, StaleWait: 10 * time.Millisecond}
		rig.Must(f, straws.Set(ctx, "k", "poison", rig.With(f.Client(useCodec(gobCodec{})), opts)))
		time.Sleep(time.Minute)
		c, _ := wired(f, time.Millisecond, useCodec(gobCodec{picky: true}))
		origin := &rig.Origin{Takes: time.Second}
		f.Expect("v1", "k", origin.Load, rig.With(c, opts))
		rig.Equal(f, "tries to decode it", c.Stats().BadEntries, 1)
	})
}

func TestCodecsDoNotReadEachOthersValues(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		for range 2 {
			for i, codec := range []straws.Codec{straws.MsgpackCodec(), straws.JSONCodec(), gobCodec{}} {
				got, err := straws.Cache(ctx, "k", rig.Returns(i+1), straws.Options{Client: f.Client(useCodec(codec))})
				rig.Must(f, err)
				rig.Equal(f, codec.Name(), got, i+1)
			}
		}
	})
}

// release is one version of a program, which reads a key into its own type.
type release struct {
	client *straws.Client
	loads  int
	read   func() int
}

func deploy[T any](f *rig.Fleet, opts straws.Options, build func(n int) T, number func(T) int) *release {
	r := &release{client: f.Client()}
	r.read = func() int {
		v, err := straws.Cache(ctx, "k", func(context.Context) (T, error) { r.loads++; return build(r.loads), nil }, rig.With(r.client, opts))
		rig.Must(f, err)
		return number(v)
	}
	return r
}

// twoReleases have types of one name that msgpack alone would confuse.
func twoReleases(f *rig.Fleet, opts straws.Options) []*release {
	type item struct{ Price, Stock int }
	before := deploy(f, opts, func(n int) item { return item{Price: n} }, func(v item) int { return v.Price })
	{
		type item struct{ Stock, Price int }
		return []*release{before, deploy(f, opts, func(n int) item { return item{Price: n} }, func(v item) int { return v.Price })}
	}
}

func TestInARollingDeployEachVersionKeepsItsOwnValue(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		releases := twoReleases(f, rig.Tagged)
		for cycle, inv := range rig.Invalidations[:3] {
			for range 5 {
				for _, r := range releases {
					rig.Equal(f, "value", r.read(), cycle+1)
				}
			}
			rig.Must(f, inv.Do(releases[cycle%2].client, rig.Tagged))
		}
		for _, r := range releases {
			rig.Equal(f, "value after the last invalidation", r.read(), 4)
		}
	})
}

func TestInARollingDeployEachVersionRefreshesOnceACycle(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		releases := twoReleases(f, straws.Options{MinAge: time.Minute, MaxAge: 2 * time.Minute, Foreground: true})
		for range 630 {
			releases[0].read()
			releases[1].read()
			time.Sleep(time.Second)
		}
		for _, r := range releases {
			rig.Equal(f, "loads", r.loads, 11)
			rig.Equal(f, "misses", r.client.Stats().Misses, 1)
		}
	})
}
