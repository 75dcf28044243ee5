package straws_test

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/big"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/rig"
)

// These tests are of one law: a caller gets a value equal to the loader's, and its own to change.

type (
	Base     struct{ ID int }
	Discount struct{ Percent int }

	registered struct{ a, b *int }
	extension  struct{ A string }
)

func (e *extension) MarshalMsgpack() ([]byte, error) {
	return msgpack.Marshal(map[string]string{"a": e.A})
}

func init() {
	number := func(ptr reflect.Value) int64 {
		if ptr.IsNil() {
			return 0
		}
		return ptr.Elem().Int()
	}
	msgpack.Register(registered{}, func(enc *msgpack.Encoder, v reflect.Value) error {
		return enc.Encode(map[string]int64{"a": number(v.Field(0)), "b": number(v.Field(1))})
	}, func(dec *msgpack.Decoder, v reflect.Value) error {
		var both map[string]int
		err := dec.Decode(&both)
		v.Set(reflect.ValueOf(registered{new(both["a"]), new(both["b"])}))
		return err
	})
	msgpack.RegisterExtEncoder(9, (*extension)(nil), func(_ *msgpack.Encoder, v reflect.Value) ([]byte, error) {
		return v.Interface().(*extension).MarshalMsgpack()
	})
	msgpack.RegisterExtDecoder(9, (*extension)(nil), func(dec *msgpack.Decoder, v reflect.Value, _ int) error {
		var fields map[string]string
		err := dec.Decode(&fields)
		v.Interface().(*extension).A = fields["a"]
		return err
	})
}

func strictly(cfg *straws.Config) { cfg.StrictValues = true }

func TestValuesThatTheMsgpackPackageWouldChangeComeBackEqual(t *testing.T) {
	type offer struct {
		Name string
		*Discount
	}
	type shadowing struct {
		Base
		ID   int
		Meta map[string]any
	}
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client(strictly)
		unchanged(f, c, offer{Name: "none"})
		unchanged(f, c, offer{"zero", &Discount{}})
		unchanged(f, c, shadowing{Base{1}, 2, map[string]any{"k": 7}})
		unchanged(f, c, map[string]big.Int{"n": *big.NewInt(7)})
		unchanged(f, c, []registered{{new(1), new(2)}})
		unchanged(f, c, []any{&extension{"x"}})
		unchanged(f, c, new((*int)(nil)))
		unchanged(f, c, struct{ P *[]int }{new([]int(nil))})
	})
}

// reader is one way to ask for the key "item:k".
type reader[T any] func() (T, error)

// onEveryReader is onEveryPath for values of any type.
func onEveryReader[T any](t *testing.T, test func(f *rig.Fleet, readerOf func(straws.Options, func(context.Context) (T, error)) reader[T])) {
	for _, name := range []string{"Cache", "CacheMany", "Get", "GetMany", "BatchWait"} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				test(f, func(opts straws.Options, fn func(context.Context) (T, error)) reader[T] {
					return newReader(f, name, opts, fn)
				})
			})
		})
	}
}

func newReader[T any](f *rig.Fleet, name string, opts straws.Options, fn func(context.Context) (T, error)) reader[T] {
	many := func(ctx context.Context, keys []string) (map[string]T, error) {
		value, err := fn(ctx)
		if err != nil {
			return nil, err
		}
		return map[string]T{keys[0]: value}, nil
	}
	cfg := straws.ClassConfig[string, T]{Options: opts, LoadMany: many}
	if name == "BatchWait" {
		cfg.BatchWait = time.Millisecond
	}
	class := newClass(f, cfg)
	return func() (T, error) {
		switch name {
		case "Cache":
			return straws.Cache(ctx, "item:k", fn, opts)
		case "CacheMany":
			values, err := straws.CacheMany(ctx, []string{"item:k"}, many, opts)
			return values["item:k"], err
		case "GetMany":
			values, err := class.GetMany(ctx, []string{"k"})
			return values["k"], err
		}
		return class.Get(ctx, "k")
	}
}

// currency is one of a few constants, which are compared by their address.
type currency struct{ name *string }

var euro = currency{new("EUR")}

func (c currency) MarshalText() ([]byte, error) { return []byte(*c.name), nil }
func (c *currency) UnmarshalText([]byte) error  { *c = euro; return nil }

// basket is copied part by part, or from its bytes if it has a currency.
type basket struct {
	Lines  []string
	Labels map[string]*Discount
	Total  *big.Int
	In     currency
}

func newBasket(in currency) *basket {
	return &basket{[]string{"b", "a"}, map[string]*Discount{"sale": {5}}, big.NewInt(7), in}
}

func TestEachCallerGetsItsOwnValue(t *testing.T) {
	for _, local := range []time.Duration{0, time.Hour} {
		for _, in := range []currency{{}, euro} {
			onEveryReader(t, func(f *rig.Fleet, readerOf func(straws.Options, func(context.Context) (*basket, error)) reader[*basket]) {
				c, wire := wired(f, 0)
				loaded := newBasket(in)
				read := readerOf(straws.Options{Client: c, Local: local}, func(context.Context) (*basket, error) {
					time.Sleep(time.Second)
					return loaded, nil
				})
				readAndChange := func() {
					got, err := read()
					if err != nil || !reflect.DeepEqual(got, newBasket(in)) || got.In != in {
						f.Errorf("with a Local of %v, a caller got %+v, %v", local, got, err)
						return
					}
					slices.Sort(got.Lines)
					got.Labels["sale"].Percent++
					got.Labels["viewer"] = nil
					got.Total.SetInt64(8)
				}
				for round := range 5 { // misses, hits, local hits, and then without the store
					wire.down.Store(round >= 3)
					var callers sync.WaitGroup
					for range 5 {
						callers.Go(readAndChange)
					}
					callers.Wait()
					time.Sleep(100 * time.Millisecond)
				}
				rig.Equal(f, "there were local hits", c.Stats().LocalHits > 0, local > 0)
				rig.Equal(f, "the loader's own is as it was", reflect.DeepEqual(loaded, newBasket(in)), true)
			})
		}
	}
}

func TestACopyThatStandsInForAFailedReadIsItsCallersOwn(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, 0, func(cfg *straws.Config) { cfg.KeepInOutage = time.Hour })
		wire.deaf = true // so the copy has to be checked after a second
		opts := straws.Options{Client: c, Local: time.Hour}
		for round := range 4 {
			wire.down.Store(round > 1)
			got, err := straws.Cache(ctx, "k", rig.Returns([]int{round}), opts)
			rig.Equal(f, "value", fmt.Sprint(got, err), "[0] <nil>")
			got[0] = -1
			time.Sleep(2 * time.Second)
		}
	})
}

func TestWithShareLocalCallersGetOneValue(t *testing.T) {
	onEveryReader(t, func(f *rig.Fleet, readerOf func(straws.Options, func(context.Context) (*basket, error)) reader[*basket]) {
		opts := straws.Options{Client: f.Client(), Local: time.Hour}
		own := readerOf(opts, rig.Returns(newBasket(euro)))
		opts.ShareLocal = true
		shared := readerOf(opts, rig.Returns(newBasket(euro)))
		f.Until("there is a copy", func() bool {
			_, err := shared()
			return err == nil && opts.Client.Stats().LocalHits > 0
		})
		first, _ := shared()
		second, _ := shared()
		third, _ := own()
		rig.Equal(f, "with it, and without", fmt.Sprint(first == second, first == third), "true false")
	})
}

func TestALocalCopyBelongsToItsCodec(t *testing.T) {
	type user struct {
		Secret string `json:"-"`
	}
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client(), Local: time.Hour}
		asJSON := opts
		asJSON.Codec = straws.JSONCodec()
		f.Until("there is a copy", func() bool {
			_, err := straws.Cache(ctx, "k", rig.Returns(user{"s"}), asJSON)
			return err == nil && opts.Client.Stats().LocalHits > 1
		})
		got, err := straws.Cache(ctx, "k", rig.Returns(user{"s"}), opts)
		rig.Equal(f, "under the default codec", fmt.Sprint(got, err), "{s} <nil>")
	})
}

// rule would not come back if it has a Match.
type rule struct {
	Serial int64
	Match  func() bool
}

func TestAValueThatWouldNotComeBackGoesToItsOwnCallerAlone(t *testing.T) {
	for _, codec := range []straws.Codec{straws.MsgpackCodec(), straws.JSONCodec(), gobCodec{}} {
		onEveryReader(t, func(f *rig.Fleet, readerOf func(straws.Options, func(context.Context) (*rule, error)) reader[*rule]) {
			var log rig.LogBuffer
			var serial atomic.Int64
			c := f.Client(log.Attach, useCodec(codec))
			load := func(context.Context) (*rule, error) {
				time.Sleep(time.Second)
				return &rule{serial.Add(1), func() bool { return true }}, nil
			}
			read := readerOf(straws.Options{Client: c, Local: time.Hour}, load)
			var seen sync.Map
			for range 2 {
				var callers sync.WaitGroup
				for range 4 {
					callers.Go(func() {
						got, err := read()
						if _, shared := seen.LoadOrStore(got, true); err != nil || shared || got.Match == nil {
							f.Errorf("%s: got %+v, %v; another caller has it too: %t", codec.Name(), got, err, shared)
						}
					})
				}
				callers.Wait()
			}
			rig.Equal(f, "state", f.State(c, "item:k").State, "absent")
			rig.Equal(f, "loads, counts and lines", fmt.Sprint(serial.Load(), c.Stats().DataLost, log.Count("is not cached")), "8 8 1")

			_, err := readerOf(straws.Options{Client: f.Client(strictly, useCodec(codec))}, load)()
			rig.FailsWith(f, err, nil, "straws_test.rule", "if callers can do without it")
		})
	}
}

func TestAValueThatWouldNotComeBackRemovesTheOneBeforeIt(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, newer := straws.Options{Client: f.Client(), Background: true}, rule{2, func() bool { return true }}
		for name, replace := range map[string]func(){
			"a refresh": func() {
				rig.Must(f, opts.Client.MarkStale(ctx, "k"))
				old, err := straws.Cache(ctx, "k", rig.Returns(newer), opts)
				rig.Equal(f, "meanwhile", fmt.Sprint(old.Serial, err), "1 <nil>")
				time.Sleep(time.Second)
			},
			"Set": func() { rig.FailsWith(f, straws.Set(ctx, "k", newer, opts), nil, "rule.Match is a func") },
		} {
			rig.Must(f, straws.Set(ctx, "k", rule{Serial: 1}, opts))
			replace()
			rig.Equal(f, "after "+name, f.State(opts.Client, "k").State, "absent")
		}
	})
}

func TestAWholeIsCachedThoughOneOfItsPartsIsNot(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client()}
		f.Expect("true", "whole", func(ctx context.Context) (string, error) {
			part, err := straws.Cache(ctx, "part", rig.Returns(rule{1, func() bool { return true }}), opts)
			return fmt.Sprint(part.Match()), err
		}, opts)
		f.Holds("true", "whole", opts.Client)
	})
}

func TestATypeThatAProcessHasNotMetIsAMiss(t *testing.T) {
	type met struct{ N int }
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client()}
		rig.Must(f, straws.Set[any](ctx, "k", met{1}, opts))
		stored, err := entry.Parse("straws:test:e:k", f.Raw("straws:test:e:k"))
		rig.Must(f, err)
		stored.Value = bytes.Clone(stored.Value)
		stored.Value[8]++ // within the id of the type
		f.Plant("straws:test:e:k", stored.Encode("straws:test:e:k"))
		for _, loaded := range []int{2, 3} {
			got, err := straws.Cache(ctx, "k", rig.Returns[any](met{loaded}), opts)
			rig.Equal(f, "value", fmt.Sprint(got, err), "{2} <nil>")
		}
		rig.Equal(f, "bad entries", opts.Client.Stats().BadEntries, 0)
	})
}

func TestReleasesThatDifferInAnUnexportedFieldKeepTheirOwnValues(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		type account struct{ credit, debt int }
		before := deploy(f, straws.Options{}, func(n int) account { return account{credit: n} }, func(a account) int { return a.credit - a.debt })
		{
			type account struct{ debt, credit int }
			after := deploy(f, straws.Options{}, func(n int) account { return account{credit: n} }, func(a account) int { return a.credit - a.debt })
			rig.Equal(f, "values", fmt.Sprint(before.read(), after.read(), before.read(), after.read()), "1 1 1 1")
		}
	})
}

func TestANotFoundMatchesTheErrorThatItsLoaderGave(t *testing.T) {
	errGone, errTwin := errors.New("gone"), errors.New("gone")
	named := []error{errGone, sql.ErrNoRows, errTwin}
	for _, given := range append(named, straws.ErrNotFound) {
		onEveryReader(t, func(f *rig.Fleet, readerOf func(straws.Options, func(context.Context) (int, error)) reader[int]) {
			if strings.Contains(f.Name(), "Many") {
				return // they leave such a key out
			}
			load := func(context.Context) (int, error) { return 0, fmt.Errorf("item: %w", given) }
			opts := straws.Options{Client: f.Client(), NotFound: named, NotFoundAge: time.Hour, Local: time.Hour}
			first := readerOf(opts, load)
			opts.Client, opts.NotFound = f.Client(), append([]error{rig.ErrOrigin}, named...) // as after a deploy
			other := readerOf(opts, load)
			for _, read := range []reader[int]{first, other, other, other, other} {
				_, err := read()
				for _, target := range append(opts.NotFound, straws.ErrNotFound) {
					rig.Equal(f, fmt.Sprint(given, " is ", target), errors.Is(err, target), target == given || target == straws.ErrNotFound) //nolint:errorlint // these are the very ones
				}
				time.Sleep(100 * time.Millisecond)
			}
			rig.Equal(f, "the other's loads, and whether it had local hits", fmt.Sprint(opts.Client.Stats().Loads, opts.Client.Stats().LocalHits > 0), "0 true")
		})
	}
}

func TestCompressionPaysOrIsLeftOutAndAllReadersShareTheEntry(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, page := f.Client(), rig.SamplePage(98)
		plain, compressing := straws.Options{Client: c}, straws.Options{Client: c, Compress: true}
		f.Expect(page, "page", rig.Returns(page), compressing)
		f.Expect(page, "page", rig.Fails(rig.ErrOrigin), plain)
		rig.AtMost(f, "size", f.State(c, "page").Size, len(page)/3)
		f.Expect(page, "plain", rig.Returns(page), plain)
		f.Expect(page, "plain", rig.Fails(rig.ErrOrigin), compressing)
		for key, value := range map[string]string{"small": page[:500], "random": rig.SampleProduct(20).Description} {
			f.Expect(value, key, rig.Returns(value), compressing)
			rig.Equal(f, key+" is compressed", f.State(c, key).Compressed, false)
		}

		small := f.Client(func(cfg *straws.Config) { cfg.MaxValueBytes = 50_000 })
		f.Holds("", "page", small)
		rig.Equal(f, "entries that would be too large", small.Stats().BadEntries, 1)
		rig.FailsWith(f, straws.Set(ctx, "page", page, rig.With(small, compressing)), straws.ErrTooLarge)
	})
}
