package codec

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"
	"pgregory.net/rapid"
)

type level int8

type scalars struct {
	Flag    bool
	Int     int
	Int8    int8
	Int16   int16
	Int32   int32
	Int64   int64
	Uint    uint
	Uint8   uint8
	Uint32  uint32
	Uint64  uint64
	Float32 float32
	Float64 float64
	Text    string
	Level   level
	Bytes   []byte
	Map     map[string]int
	Strings map[string]string
	Maybe   **string
	Nested  [][]string
	Empty   struct{}
}

// plain has every kind of part that a step reads.
type plain struct {
	Scalars []*scalars
	hidden  int
	At      time.Time
	Times   []*time.Time
	Addr    netip.Addr
	Deeper
}

var anyPlain = rapid.Custom(func(t *rapid.T) plain {
	at := time.Unix(rapid.Int64Range(-1<<36, 1<<36).Draw(t, "s"), rapid.Int64Range(0, 1e9-1).Draw(t, "ns"))
	return plain{
		Scalars: rapid.Make[[]*scalars]().Draw(t, "scalars"), hidden: 1,
		At: at, Times: []*time.Time{nil, {}, new(at.Truncate(time.Second))}, Addr: netip.IPv6Loopback(),
		Deeper: Deeper{Inner: &Inner{A: 1}},
	}
})

// agree checks that if the steps take data, the msgpack package makes the same
// of it. It returns whether they did.
func agree(t rapid.TB, data []byte) bool {
	var got, want plain
	if rest, ok := stepFor(reflect.TypeFor[plain]()).run(data, reflect.ValueOf(&got).Elem(), never); !ok || len(rest) > 0 {
		return false
	}
	_, err := decodeFirst(data, reflect.ValueOf(&want).Elem())
	// A value with a NaN in it is not even equal to itself.
	var again plain
	_, _ = decodeFirst(data, reflect.ValueOf(&again).Elem())
	if err != nil || reflect.DeepEqual(want, again) && !reflect.DeepEqual(got, want) {
		t.Fatalf("the steps made %+v of it, and the package %+v, %v", got, want, err)
	}
	return true
}

func TestStepsReadWhatTheMsgpackPackageReads(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		data, err := MarshalMsgpack(new(anyPlain.Draw(t, "value")))
		if err != nil || !agree(t, data) {
			t.Fatalf("the steps did not take it (%v)", err)
		}
		if agree(t, data[:rapid.IntRange(0, len(data)-1).Draw(t, "cut")]) {
			t.Fatal("the steps took a part of it")
		}
	})
}

func FuzzSteps(f *testing.F) {
	for seed := range 20 {
		data, err := MarshalMsgpack(new(anyPlain.Example(seed)))
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) { agree(t, data) })
}

func TestStepsReadLongStringsAndLists(t *testing.T) {
	for _, n := range []int{15, 16, 31, 32, 255, 256, 65535, 65536} {
		data, err := MarshalMsgpack(&plain{Scalars: []*scalars{{Text: string(make([]byte, n))}}, Times: make([]*time.Time, n), Deeper: Deeper{Inner: &Inner{}}})
		if err != nil || !agree(t, data) {
			t.Errorf("the steps did not take a length of %d (%v)", n, err)
		}
	}
}

func TestAStructWithARegisteredEncodingIsLeftToIt(t *testing.T) {
	type swapped struct{ A, B int }
	msgpack.Register(swapped{}, func(enc *msgpack.Encoder, v reflect.Value) error {
		return enc.Encode([]int64{v.Field(1).Int(), v.Field(0).Int()})
	}, func(dec *msgpack.Decoder, v reflect.Value) error {
		var both [2]int
		err := dec.Decode(&both)
		v.Set(reflect.ValueOf(swapped{both[1], both[0]}))
		return err
	})
	var got []swapped
	data, err := MarshalMsgpack(&[]swapped{{1, 2}})
	if err == nil {
		err = UnmarshalMsgpack(data, &got)
	}
	if fmt.Sprint(got) != "[{1 2}]" || err != nil {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestOnlyAStringThatIsMostOfItsAllocationIsBorrowed(t *testing.T) {
	type value struct {
		Empty, Short string
		Long         []*string
	}
	long := strings.Repeat("l", 500)
	for size, want := range map[int]string{100: "SL", 600: "sL", 1128: "sL", 1130: "sl"} {
		data, err := MarshalMsgpack(&value{Short: "s", Long: []*string{&long}})
		var got, copied value
		if err := errors.Join(err, BorrowMsgpack(data, &got, size), UnmarshalMsgpack(data, &copied)); err != nil {
			t.Fatal(err)
		}
		for i, b := range data {
			if b == 's' || b == 'l' {
				data[i] -= 'a' - 'A'
			}
		}
		if text := got.Empty + got.Short + (*got.Long[0])[:1]; text != want || copied.Short != "s" || *copied.Long[0] != long {
			t.Errorf("of %d bytes, the borrowed ones in capitals: %q, want %q; and copied: %q", size, text, want, copied.Short)
		}
	}
}
