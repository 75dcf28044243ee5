package codec

import (
	"database/sql"
	"math"
	"math/big"
	"net/netip"
	"testing"
	"time"
)

type (
	stock struct {
		Counts map[string]int
		Offers []*stockOffer
		Until  sql.NullTime
		Extra  any
		Amount *big.Int
		Addr   netip.Addr
	}
	stockOffer struct{ Price float64 }
	birthday   time.Time
	// stamped leaves the time of its load out of its Equal.
	stamped struct {
		LoadedAt time.Time
		Price    int
	}
	loop struct {
		Next *loop
		N    int
	}
)

func (s stamped) Equal(other stamped) bool { return s.Price == other.Price }

func differs[T any](t *testing.T, want string, a, b T) {
	t.Helper()
	if there, back := Differ(&a, &b), Differ(&b, &a); there != want || back != want {
		t.Errorf("the difference is %q one way and %q the other, want %q", there, back, want)
	}
}

func TestDifferNamesTheFieldAndNothingOfTheValues(t *testing.T) {
	noon := time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)
	differs(t, "int", 1, 2)
	differs(t, "[]uint8", []byte("a"), []byte("b"))
	differs(t, "codec.stock.Counts[]", stock{Counts: map[string]int{"secret": 1}}, stock{Counts: map[string]int{"secret": 2}})
	differs(t, "codec.stock.Counts[key]", stock{Counts: map[string]int{"a": 1}}, stock{Counts: map[string]int{"b": 1}})
	differs(t, "codec.stock.Offers", stock{Offers: []*stockOffer{{1}}}, stock{})
	differs(t, "codec.stock.Offers[]", stock{Offers: []*stockOffer{{1}}}, stock{Offers: []*stockOffer{nil}})
	differs(t, "*codec.stock.Offers[].Price", &stock{Offers: []*stockOffer{{1}, {2}}}, &stock{Offers: []*stockOffer{{1}, {3}}})
	differs(t, "codec.stock.Until.Time", stock{Until: sql.NullTime{Time: noon}}, stock{Until: sql.NullTime{Time: noon.Add(1)}})
	differs(t, "codec.stock.Extra", stock{Extra: "1"}, stock{Extra: 1})
	differs(t, "codec.stock.Extra", stock{Extra: 0}, stock{})
	differs(t, "codec.stock.Extra[]", stock{Extra: map[string]any{"k": "a"}}, stock{Extra: map[string]any{"k": "b"}})
	differs(t, "codec.stock.Amount", stock{Amount: big.NewInt(1)}, stock{Amount: big.NewInt(2)})
	differs(t, "codec.stock.Addr", stock{Addr: netip.MustParseAddr("::1")}, stock{Addr: netip.MustParseAddr("::2")})
	differs(t, "[]codec.stamped[].Price", []stamped{{noon, 1}}, []stamped{{noon.Add(1), 2}})
}

func TestDifferPassesOverWhatIsNoDifference(t *testing.T) {
	noon := time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)
	elsewhere := noon.In(time.FixedZone("east", 7200))
	differs(t, "", stock{Until: sql.NullTime{Time: noon}, Extra: noon}, stock{Until: sql.NullTime{Time: elsewhere}, Extra: elsewhere})
	differs(t, "", birthday(noon), birthday(elsewhere))
	differs(t, "", stock{Offers: []*stockOffer{}, Counts: map[string]int{}}, stock{})
	differs(t, "", stockOffer{math.NaN()}, stockOffer{math.NaN()})
	differs(t, "", stock{Amount: big.NewInt(5), Addr: netip.MustParseAddr("::1%a")}, stock{Amount: big.NewInt(5), Addr: netip.MustParseAddr("::1%a")})
	differs(t, "", stamped{noon, 1}, stamped{noon.Add(1), 1})
}

func TestDifferEndsInACycle(t *testing.T) {
	ring := func(n int) *loop {
		first := &loop{Next: &loop{N: n}}
		first.Next.Next = first
		return first
	}
	differs(t, "", ring(1), ring(1))
	differs(t, "*codec.loop.Next.N", ring(1), ring(2))
}
