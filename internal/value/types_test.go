package value

import (
	"fmt"
	"io"
	"log"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// The parts that generated types are made of, besides the plain kinds.
type (
	Inner struct {
		A int
		B string
	}
	Deeper struct {
		*Inner
		C []byte
	}
	Private struct {
		A      int
		hidden string
	}
	// byPointer has its methods on the pointer, and textOnly has half of them.
	byPointer struct{ n int8 }
	textOnly  int
	named     string
)

func (p *byPointer) MarshalText() ([]byte, error) { return []byte{'0' + byte(p.n)&7}, nil }
func (p *byPointer) UnmarshalText(text []byte) error {
	p.n = int8(text[0] - '0')
	return nil
}
func (textOnly) MarshalText() ([]byte, error) { return []byte("7"), nil }

var leaves = []any{false, 0, int8(0), uint64(0), float32(0), 0.0, "", named(""), []byte{}, time.Time{}, byPointer{}, textOnly(0), Inner{}, Deeper{}, Private{hidden: "is set by fill"}}

func drawType(t *rapid.T, depth int) reflect.Type {
	kind := rapid.IntRange(0, 8).Draw(t, "kind")
	switch {
	case depth == 0 || kind < 2:
		return reflect.TypeOf(rapid.SampledFrom(leaves).Draw(t, "leaf"))
	case kind == 2:
		return reflect.PointerTo(drawType(t, depth-1))
	case kind == 3:
		return reflect.SliceOf(drawType(t, depth-1))
	case kind == 4:
		return reflect.MapOf(reflect.TypeOf(rapid.SampledFrom([]any{"", 0, named("")}).Draw(t, "key")), drawType(t, depth-1))
	case kind == 5:
		return rapid.SampledFrom([]reflect.Type{reflect.TypeFor[any](), reflect.ArrayOf(2, drawType(t, depth-1))}).Draw(t, "other")
	}
	var fields []reflect.StructField
	for _, name := range []string{"A", "B", "C"}[:rapid.IntRange(1, 3).Draw(t, "fields")] {
		tag := rapid.SampledFrom([]string{"", "", `msgpack:",omitempty" json:",omitempty"`, `msgpack:"A" json:"A"`, `msgpack:",intern"`}).Draw(t, "tag")
		field := reflect.StructField{Name: name, Type: drawType(t, depth-1), Tag: reflect.StructTag(tag)}
		if strings.Contains(tag, "intern") {
			field.Type = reflect.TypeFor[string]()
		}
		fields = append(fields, field)
	}
	if embedded := rapid.SampledFrom([]any{nil, Inner{}, &Inner{}, Deeper{}, &Deeper{}, Private{}}).Draw(t, "embedded"); embedded != nil {
		name := reflect.Indirect(reflect.ValueOf(embedded)).Type().Name()
		fields = append(fields, reflect.StructField{Name: name, Type: reflect.TypeOf(embedded), Anonymous: true})
	}
	return reflect.StructOf(fields)
}

// fill makes v a value that no documented conversion changes.
func fill(t *rapid.T, v reflect.Value, mayBeEmpty bool) {
	if rapid.IntRange(0, 4).Draw(t, "zero") == 0 {
		return
	}
	size := func() int { return rapid.IntRange(map[bool]int{false: 1}[mayBeEmpty], 2).Draw(t, "size") }
	switch v = pointerTo(v).Elem(); {
	case v.Type() == timeType:
		v.Set(reflect.ValueOf(time.Unix(rapid.Int64Range(0, 1<<33).Draw(t, "s"), 5).UTC()))
	case v.CanInt():
		v.SetInt(rapid.Int64Range(0, 7).Draw(t, "int"))
	case v.CanUint():
		v.SetUint(rapid.Uint64().Draw(t, "uint"))
	case v.CanFloat():
		v.SetFloat(1.5)
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.Kind() == reflect.String:
		v.SetString(rapid.SampledFrom([]string{"LHR", "JFK", "CDG"}).Draw(t, "text"))
	case v.Kind() == reflect.Interface:
		v.Set(reflect.ValueOf(rapid.SampledFrom([]any{"x", 2.5, []any{true, nil}, map[string]any{"k": "v"}}).Draw(t, "any")))
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(t, v.Elem(), true)
	case v.Kind() == reflect.Map:
		v.Set(reflect.MakeMap(v.Type()))
		for range size() {
			key, elem := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
			fill(t, key, true)
			fill(t, elem, true)
			v.SetMapIndex(key, elem)
		}
	case v.Kind() == reflect.Struct:
		for field, part := range v.Fields() {
			fill(t, part, !strings.Contains(string(field.Tag), "omitempty"))
		}
	default:
		if v.Kind() == reflect.Slice {
			n := size()
			v.Set(reflect.MakeSlice(v.Type(), n, n))
		}
		for i := range v.Len() {
			fill(t, v.Index(i), true)
		}
	}
}

func TestAnyTypeComesBackEqualOrIsRefusedOrReported(t *testing.T) {
	log.SetOutput(io.Discard) // msgpack logs the names that clash
	defer log.SetOutput(os.Stderr)
	outcomes := map[string]int{}
	generator := rapid.Custom(func(t *rapid.T) any {
		ptr := reflect.New(drawType(t, 3))
		fill(t, ptr.Elem(), true)
		return ptr.Interface()
	})
	for seed := range 4000 {
		want := generator.Example(seed)
		for name, encode := range map[string]func(any) (Encoding, error){"msgpack": EncodeMsgpack, "json": EncodeJSON} {
			enc, err := encode(want)
			if err != nil {
				if outcomes[name+" refused"]++; name == "msgpack" || !regexp.MustCompile("add that method|make them pointers").MatchString(err.Error()) {
					t.Fatalf("seed %d: %s refuses %#v: %v", seed, name, want, err)
				}
				continue
			}
			got := reflect.New(reflect.TypeOf(want).Elem()).Interface()
			switch {
			case name == "json":
				err = UnmarshalJSON(enc.Data, got)
			case enc.Exact:
				outcomes["exact"]++
				err = UnmarshalExact(enc.Data, got, false)
			default:
				err = UnmarshalMsgpack(enc.Data, got)
			}
			// Under msgpack, only unexported fields are an excuse.
			equal, excused := reflect.DeepEqual(got, want), name == "json" || strings.HasSuffix(enc.Lost, ".hidden")
			if err != nil || equal != (enc.Lost == "") || !equal && !excused {
				t.Fatalf("seed %d: %s makes\n%#v of\n%#v, with %v and a loss at %q", seed, name, reflect.ValueOf(got).Elem(), reflect.ValueOf(want).Elem(), err, enc.Lost)
			}
			outcomes[fmt.Sprint(name, " equal=", equal)]++
		}
	}
	if len(outcomes) != 6 {
		t.Errorf("not every outcome came up: %v", outcomes)
	}
}

func TestHostileBytesAreRefusedByTheExactDecoderToo(t *testing.T) {
	for name, data := range hostile {
		var accepted []any
		size := allocated(func() {
			accepted = decodeAs(func(data []byte, ptr any) error { return UnmarshalExact(data, ptr, false) }, data)
		})
		if len(accepted) > 0 || size > 1<<20 {
			t.Errorf("%s: decoded as %v, with %d bytes allocated", name, accepted, size)
		}
	}
}

func TestACompressedValueCannotClaimMoreThanTheLimit(t *testing.T) {
	bomb := Compress(make([]byte, 64<<20))
	var err error
	size := allocated(func() { err = Decompressed(bomb, 1<<20, func([]byte) error { return nil }) })
	if err == nil || size > 1<<16 {
		t.Errorf("it allocated %d bytes, and returned %v", size, err)
	}
}
