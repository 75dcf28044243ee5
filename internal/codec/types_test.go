package codec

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

// A type that is made at run time has no methods, so those that have are listed.
var (
	leaves = []any{
		false, 0, int8(0), uint64(0), float32(0), 0.0, "", named(""), []byte{}, time.Time{}, Inner{}, Deeper{}, Private{hidden: "is set by fill"},
		byPointer{}, textOnly(0), loneBinary(""), loneJSON(""), mixedReceivers(0),
		Day{}, Reply{}, Envelope{}, OwnedDay{}, WholeDay{},
	}
	mapKeys = []any{"", 0, named(""), time.Time{}, Day{}, Reply{}, loneBinary(""), mixedReceivers(0)}
)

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
		return reflect.MapOf(reflect.TypeOf(rapid.SampledFrom(mapKeys).Draw(t, "key")), drawType(t, depth-1))
	case kind == 5:
		return rapid.SampledFrom([]reflect.Type{reflect.TypeFor[any](), reflect.ArrayOf(2, drawType(t, depth-1))}).Draw(t, "other")
	}
	var fields []reflect.StructField
	for _, name := range []string{"A", "B", "C"}[:rapid.IntRange(1, 3).Draw(t, "fields")] {
		tag := rapid.SampledFrom([]string{"", "", `msgpack:",omitempty" json:",omitempty,omitzero"`, `msgpack:"A" json:"A"`, `msgpack:",intern"`}).Draw(t, "tag")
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

// filler makes values that no documented conversion changes, but for the zone of their times.
type filler struct {
	*rapid.T
	zone *time.Location
}

func (f filler) fill(v reflect.Value, mayBeEmpty bool) {
	t := f.T
	if rapid.IntRange(0, 4).Draw(t, "zero") == 0 {
		return
	}
	size := func() int { return rapid.IntRange(map[bool]int{false: 1}[mayBeEmpty], 2).Draw(t, "size") }
	switch v = pointerTo(v).Elem(); {
	case v.Type() == timeType:
		v.Set(reflect.ValueOf(time.Unix(rapid.Int64Range(0, 1<<33).Draw(t, "s"), 5).In(f.zone)))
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
		f.fill(v.Elem(), true)
	case v.Kind() == reflect.Map:
		v.Set(reflect.MakeMap(v.Type()))
		for range size() {
			key, elem := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
			f.fill(key, true)
			f.fill(elem, true)
			v.SetMapIndex(key, elem)
		}
	case v.Kind() == reflect.Struct:
		if v.Type().Implements(textMarshaler.encoder) {
			f.zone = time.UTC // a type that encodes itself keeps what zones it likes
		}
		for field, part := range v.Fields() {
			f.fill(part, !strings.Contains(string(field.Tag), "omitempty"))
		}
	default:
		if v.Kind() == reflect.Slice {
			n := size()
			v.Set(reflect.MakeSlice(v.Type(), n, n))
		}
		for i := range v.Len() {
			f.fill(v.Index(i), true)
		}
	}
}

// roundTripBy returns what the encoding of this name makes of what ptr points to.
func roundTripBy(name string, ptr any) (got any, enc Encoding, err error) {
	got = reflect.New(reflect.TypeOf(ptr).Elem()).Interface()
	enc, err = map[string]func(any) (Encoding, error){
		"msgpack": EncodeMsgpack, "json": EncodeJSON, "exact": func(ptr any) (Encoding, error) { return EncodeExact(ptr, false) },
	}[name](ptr)
	switch {
	case err != nil:
	case name == "json":
		err = UnmarshalJSON(enc.Data, got)
	case name == "exact" || enc.Exact:
		err = UnmarshalExact(enc.Data, got, false)
	default:
		err = UnmarshalMsgpack(enc.Data, got)
	}
	return got, enc, err
}

func TestAnyTypeComesBackEqualOrIsRefusedOrReported(t *testing.T) {
	log.SetOutput(io.Discard) // msgpack logs the names that clash
	defer log.SetOutput(os.Stderr)
	outcomes := map[string]int{}
	generator := func(zone *time.Location) *rapid.Generator[any] {
		return rapid.Custom(func(t *rapid.T) any {
			ptr := reflect.New(drawType(t, 3))
			filler{t, zone}.fill(ptr.Elem(), true)
			return ptr.Interface()
		})
	}
	zoned, inUTC := generator(tokyo), generator(time.UTC)
	// Msgpack may lose only unexported fields, and those that a promoted method
	// leaves out. That can make one key of two.
	excuses := regexp.MustCompile(`(\.hidden|\.User)$|map\[codec.Reply\]`)
	for seed := range 6000 {
		put, want := zoned.Example(seed), inUTC.Example(seed)
		for _, name := range []string{"msgpack", "json"} {
			got, enc, err := roundTripBy(name, put)
			if err != nil {
				if outcomes[name+" refused"]++; name == "msgpack" || !regexp.MustCompile("add that method|make them pointers").MatchString(err.Error()) {
					t.Fatalf("seed %d: %s refuses %#v: %v", seed, name, put, err)
				}
				continue
			}
			equal, excused := reflect.DeepEqual(got, want), name == "json" || excuses.MatchString(enc.Lost)
			if equal != (enc.Lost == "") || !equal && !excused {
				t.Fatalf("seed %d: %s makes\n%#v of\n%#v, with a loss at %q", seed, name, reflect.ValueOf(got).Elem(), reflect.ValueOf(put).Elem(), enc.Lost)
			}
			outcomes[fmt.Sprint(name, " exact=", enc.Exact, " equal=", equal)]++
		}
	}
	if len(outcomes) != 7 {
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
