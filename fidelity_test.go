package straws_test

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// These types are for the values that the msgpack package gets wrong by itself.

type (
	Base     struct{ ID int }
	Discount struct{ Percent int }

	// price renders itself, as a decimal does, and has a binary form too.
	price struct{ text string }
	// shout can only encode itself.
	shout  string
	sealed struct{ n int }
	// money keeps its amount to itself.
	money struct {
		Currency string
		cents    int
	}
	registered struct{ a, b int }
	extension  struct{ A string }
)

func (p price) MarshalJSON() ([]byte, error)       { return []byte(p.text), nil }
func (p *price) UnmarshalJSON(data []byte) error   { p.text = string(data); return nil }
func (p price) MarshalBinary() ([]byte, error)     { return []byte(p.text), nil }
func (p *price) UnmarshalBinary(data []byte) error { p.text = string(data); return nil }
func (s shout) MarshalText() ([]byte, error)       { return []byte(strings.ToUpper(string(s))), nil }
func (s sealed) MarshalText() ([]byte, error)      { return []byte(strconv.Itoa(s.n)), nil }

func (e *extension) MarshalMsgpack() ([]byte, error) {
	return msgpack.Marshal(map[string]string{"a": e.A})
}

func init() {
	msgpack.Register(registered{}, func(enc *msgpack.Encoder, v reflect.Value) error {
		return enc.Encode(map[string]int64{"a": v.Field(0).Int(), "b": v.Field(1).Int()})
	}, func(dec *msgpack.Decoder, v reflect.Value) error {
		var both map[string]int
		err := dec.Decode(&both)
		v.Set(reflect.ValueOf(registered{both["a"], both["b"]}))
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

func TestValuesThatMsgpackWouldChangeComeBackEqual(t *testing.T) {
	type leg struct {
		From string `msgpack:",intern"`
		To   string `msgpack:",intern"`
	}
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
		for _, c := range []*straws.Client{f.Client(strictly), f.Client(strictly, useCodec(straws.ZonedCodec()))} {
			unchanged(f, c, []leg{{"LHR", "JFK"}, {"CDG", "LHR"}})
			unchanged(f, c, offer{Name: "none"})
			unchanged(f, c, offer{"zero", &Discount{}})
			unchanged(f, c, shadowing{Base{1}, 2, map[string]any{"k": "v"}})
			unchanged(f, c, map[string]big.Int{"n": *big.NewInt(7)})
			unchanged(f, c, []shout{"quiet"})
			unchanged(f, c, []registered{{1, 2}})
			unchanged(f, c, &extension{"x"})
			unchanged(f, c, []any{&extension{"x"}})
			unchanged(f, c, new((*int)(nil)))
			unchanged(f, c, struct{ P *[]int }{new([]int(nil))})
			refused(f, c, sealed{1}, "sealed", "UnmarshalText")
		}
		refused(f, f.Client(useCodec(straws.JSONCodec())), shout("quiet"), "shout", "UnmarshalText")
	})
}

func TestWhatIsInsideAnyRendersAsTheSameJSON(t *testing.T) {
	type user struct {
		Name   string
		Secret string `json:"-"`
		*Discount
	}
	value := map[string]any{
		"price": price{"19.99"}, "long": &price{"0.10000000000000000000001"}, "user": user{Name: "a", Secret: "hidden"},
		"list": []any{netip.IPv6Loopback(), new(big.Int).Lsh(big.NewInt(1), 100), json.RawMessage(`{"a":[1]}`), sealed{3}},
		"keys": map[netip.Addr]int{netip.IPv6Loopback(): 1}, "at": time.Unix(1, 0).UTC(),
	}
	want, err := json.Marshal(value)
	rig.Must(t, err)
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client(strictly)}
		for range 2 {
			got, err := straws.Cache(ctx, "k", rig.Returns(value), opts)
			rig.Must(f, err)
			rendered, err := json.Marshal(got)
			rig.Must(f, err)
			rig.Equal(f, "JSON", string(rendered), string(want))
		}
	})
}

func TestLostDataIsReportedOnceForEachTypeOrRefused(t *testing.T) {
	type cart struct{ Lines []struct{ Price money } }
	lossy := cart{Lines: []struct{ Price money }{{money{"EUR", 995}}}}
	for _, codec := range []straws.Codec{straws.MsgpackCodec(), straws.JSONCodec(), gobCodec{}} {
		rig.InMemory(t, func(f *rig.Fleet) {
			var log rig.LogBuffer
			c := f.Client(log.Attach, useCodec(codec))
			for range 2 {
				roundTrip(f, c, lossy, cart{Lines: []struct{ Price money }{{money{Currency: "EUR"}}}})
				roundTrip(f, c, money{"EUR", 1}, money{Currency: "EUR"})
			}
			rig.Equal(f, codec.Name(), fmt.Sprint(c.Stats().DataLost, log.Count("loses data"), log.Count("cart.Lines[].Price.cents")), "4 2 1")
			refused(f, f.Client(strictly, useCodec(codec)), lossy, "Price.cents")
		})
	}
	rig.InMemory(t, func(f *rig.Fleet) {
		refused(f, f.Client(strictly), []any{money{"EUR", 1}}, "[].cents")
		strictJSON := f.Client(strictly, useCodec(straws.JSONCodec()))
		refused(f, strictJSON, []any{int64(1<<53 + 1)}, "precision")
		refused(f, strictJSON, "\xff", "string")
	})
}

func TestWhatIsNotDataIsNotReported(t *testing.T) {
	type guarded struct {
		sync.Mutex
		once    *sync.Once
		notify  func()
		unused  int
		At      time.Time
		Skipped int   `msgpack:"-" json:"-"`
		Empty   []int `msgpack:",omitempty" json:",omitempty"`
		Any     any
		NaN     float64 `json:"-"`
	}
	onEveryCodec(t, func(f *rig.Fleet, c *straws.Client) {
		value := &guarded{once: new(sync.Once), notify: func() {}, At: time.Now(), Skipped: 1, Empty: []int{}, Any: []any{1, Base{2}}, NaN: math.NaN()}
		value.Lock()
		rig.Must(f, straws.Set(ctx, "k", value, straws.Options{Client: c}))
		rig.Equal(f, "values that lost data", c.Stats().DataLost+uint64(value.unused), 0)
	})
}

func TestZonedTimesKeepTheirOffset(t *testing.T) {
	type event struct {
		At  time.Time
		Any any
	}
	midnight := time.Date(2031, 3, 1, 0, 0, 0, 0, time.FixedZone("JST", 9*3600))
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		got, err := straws.Cache(ctx, "k", rig.Returns(event{midnight, midnight}), straws.Options{Client: c, Codec: straws.ZonedCodec()})
		rig.Equal(f, "with ZonedCodec", fmt.Sprint(got, err), fmt.Sprint(event{midnight, midnight}, nil))
		got, err = straws.Cache(ctx, "k", rig.Returns(event{At: midnight}), straws.Options{Client: c})
		rig.Equal(f, "on the same client without it", fmt.Sprint(got.At.Month(), err), "February <nil>")
	})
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
