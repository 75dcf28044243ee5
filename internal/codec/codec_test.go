package codec

import (
	"bytes"
	"reflect"
	"runtime"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"
	"pgregory.net/rapid"
)

type tree struct {
	Name     string
	At       time.Time
	Blob     []byte
	Children []*tree
	ByName   map[string]tree
	Extra    any
}

// hostile are inputs that would be fatal to a bare decoder, or are not one value.
var hostile = map[string][]byte{
	"empty":          {},
	"two values":     {1, 2},
	"cut length":     {0xdb, 0xff},
	"huge array":     {0xdd, 0xff, 0xff, 0xff, 0xff},
	"huge map":       {0xdf, 0xff, 0xff, 0xff, 0xff},
	"huge string":    {0xdb, 0xff, 0xff, 0xff, 0xff},
	"huge binary":    {0xc6, 0xff, 0xff, 0xff, 0xff},
	"huge extension": {0xc9, 0xff, 0xff, 0xff, 0xff, 0xff},
	"map in an ext":  {0xd7, 0x05, 0xdf, 0x7f, 0xff, 0xff, 0xff, 0, 0, 0},
	"deep arrays":    append(bytes.Repeat([]byte{0x91}, 100_000), 0xc0),
	"deep maps":      append(bytes.Repeat([]byte{0x81, 0xa0}, 100_000), 0xc0),
}

// decodeAs decodes data into each kind of target, and returns those that took it.
func decodeAs(unmarshal func([]byte, any) error, data []byte) (accepted []any) {
	for _, target := range []any{new(any), new(tree), new(plain), new([]tree), new(map[string]any), new(map[int]string), new(string), new([]byte)} {
		func() {
			defer func() { _ = recover() }() // a panic is allowed, and becomes an error
			if unmarshal(data, target) == nil {
				accepted = append(accepted, target)
			}
		}()
	}
	return accepted
}

func allocated(fn func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	fn()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestHostileBytesAreRefusedCheaply(t *testing.T) {
	for name, data := range hostile {
		var accepted []any
		if size := allocated(func() { accepted = decodeAs(UnmarshalMsgpack, data) }); len(accepted) > 0 || size > 1<<20 {
			t.Errorf("%s: decoded as %v, with %d bytes allocated", name, accepted, size)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, data := range hostile {
		f.Add(data)
	}
	sample := &tree{Name: "root", At: time.Unix(1, 2), Children: []*tree{{Blob: []byte{1}}}, Extra: map[string]any{"n": 1.5}}
	for _, marshal := range []func(any) ([]byte, error){MarshalMsgpack, MarshalJSON} {
		data, err := marshal(sample)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var accepted []any
		size := allocated(func() {
			accepted = decodeAs(UnmarshalMsgpack, data)
			decodeAs(UnmarshalJSON, data)
		})
		if size > 1<<20+4096*uint64(len(data)) {
			t.Fatalf("%d bytes of input allocated %d", len(data), size)
		}
		for _, value := range accepted {
			if _, err := MarshalMsgpack(value); err != nil {
				t.Fatalf("%#v was decoded but cannot be encoded: %v", value, err)
			}
		}
	})
}

// anyValue makes the values that an interface gives back unchanged.
func anyValue(depth int) *rapid.Generator[any] {
	choices := []*rapid.Generator[any]{
		rapid.Bool().AsAny(), rapid.Int64().AsAny(), rapid.Float64().AsAny(), rapid.String().AsAny(),
		rapid.Custom(func(t *rapid.T) any {
			return time.Unix(rapid.Int64Range(-1<<36, 1<<36).Draw(t, "s"), rapid.Int64Range(0, 1e9-1).Draw(t, "ns")).UTC()
		}),
	}
	if depth > 0 {
		choices = append(choices, rapid.SliceOf(anyValue(depth-1)).AsAny(), rapid.MapOf(rapid.String(), anyValue(depth-1)).AsAny())
	}
	return rapid.OneOf(choices...)
}

func TestTheScanAcceptsWholeValuesAndNoPartOfOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := anyValue(3).Draw(t, "value")
		data, err := MarshalMsgpack(&want)
		if err != nil {
			t.Fatal(err)
		}
		var got any
		if err := UnmarshalMsgpack(data, &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %#v, %v", got, err)
		}
		if _, _, err := scan(data[:rapid.IntRange(0, len(data)-1).Draw(t, "cut")]); err == nil {
			t.Fatal("a part of it passed")
		}
	})
}

func TestTheScanKnowsEveryLengthCode(t *testing.T) {
	for _, n := range []int{15, 31, 255, 256, 65535, 65536} {
		numbers := map[int]uint8{}
		for i := range n {
			numbers[i] = uint8(i)
		}
		for _, value := range []any{string(make([]byte, n)), make([]byte, n), make([]float32, n), numbers} {
			data, err := msgpack.Marshal(value)
			if err == nil {
				_, _, err = scan(data)
			}
			if err != nil {
				t.Errorf("a %T of %d: %v", value, n, err)
			}
		}
	}
}

func TestDescribeTellsApartWhatADecoderWouldConfuse(t *testing.T) {
	type cents int64
	seen := map[string]any{}
	for _, value := range []any{
		int8(0), int64(0), cents(0), []int8{}, [1]int8{}, [2]int8{}, map[string]int8{}, map[int8]string{}, tree{},
		struct{ A, B int }{}, struct{ B, A int }{}, struct{ A, B *int }{}, struct{ A struct{ B int } }{},
		struct {
			A int
			B int `msgpack:"-"`
		}{},
	} {
		text := Describe(reflect.TypeOf(value))
		if other, ok := seen[text]; ok {
			t.Errorf("%T and %T are both %s", value, other, text)
		}
		seen[text] = value
	}
}
