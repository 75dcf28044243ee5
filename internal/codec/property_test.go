package codec

import (
	"reflect"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/drawstraws/straws/internal/entry"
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
	Handle struct {
		Notify func()
		source *Inner
		list   []Private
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
		false, 0, int8(0), uint64(0), float32(0), 0.0, "", named(""), []byte{}, time.Time{}, Inner{}, Deeper{}, Private{}, Handle{source: nil, list: nil}, complex64(0), secret(""), nullString{},
		byPointer{}, textOnly(0), loneBinary(""), loneJSON(""), mixedReceivers(0),
		Day{}, Reply{}, Envelope{}, OwnedDay{}, WholeDay{},
	}
	mapKeys = []any{"", "", 0, named(""), time.Time{}, Reply{}, loneBinary(""), mixedReceivers(0)}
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
		tag := rapid.SampledFrom([]string{"", "", `msgpack:",omitempty" json:",omitempty,omitzero"`, `msgpack:"A" json:"A"`}).Draw(t, "tag")
		field := reflect.StructField{Name: name, Type: drawType(t, depth-1), Tag: reflect.StructTag(tag)}
		fields = append(fields, field)
	}
	if embedded := rapid.SampledFrom([]any{nil, Inner{}, &Inner{}, Deeper{}, &Deeper{}, Private{}}).Draw(t, "embedded"); embedded != nil {
		name := reflect.Indirect(reflect.ValueOf(embedded)).Type().Name()
		fields = append(fields, reflect.StructField{Name: name, Type: reflect.TypeOf(embedded), Anonymous: true})
	}
	return reflect.StructOf(fields)
}

// filler makes values. It uses some of its pointers, slices and maps again.
type filler struct {
	*rapid.T
	made map[reflect.Type]reflect.Value
	// awkward says that it has made something that the default codec may refuse.
	awkward bool
}

func open(v reflect.Value) reflect.Value {
	return reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem()
}

func (f *filler) oneIn(n int) bool { return rapid.IntRange(0, n-1).Draw(f.T, "chance") == 1 }

func (f *filler) fill(v reflect.Value) {
	v = open(v)
	t := v.Type()
	if earlier, ok := f.made[t]; ok && f.oneIn(2) {
		v.Set(earlier)
		return
	}
	switch {
	case f.oneIn(6):
		return
	case t == timeType:
		zone := rapid.SampledFrom([]*time.Location{time.UTC, time.Local, tokyo, newYork}).Draw(f.T, "zone")
		v.Set(reflect.ValueOf(time.Unix(rapid.Int64Range(0, 1<<33).Draw(f.T, "s"), 5).In(zone)))
	case v.CanInt():
		v.SetInt(rapid.Int64Range(0, 7).Draw(f.T, "int"))
	case v.CanUint():
		v.SetUint(rapid.Uint64().Draw(f.T, "uint"))
	case v.CanFloat():
		v.SetFloat(1.5)
	case v.CanComplex():
		v.SetComplex(1 + 2i)
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.Kind() == reflect.String:
		v.SetString(rapid.SampledFrom([]string{"LHR", "JFK", ""}).Draw(f.T, "text"))
		f.awkward = f.awkward || t == reflect.TypeFor[secret]()
	case v.Kind() == reflect.Func:
		v.Set(reflect.ValueOf(func() {}))
		f.awkward = true
	case v.Kind() == reflect.Struct:
		for field, part := range v.Fields() {
			f.fill(part)
			f.awkward = f.awkward || field.Name == "source" && !part.IsNil()
		}
	default:
		f.fillComposite(v)
	}
}

func (f *filler) fillComposite(v reflect.Value) {
	t := v.Type()
	size := rapid.IntRange(0, 2).Draw(f.T, "size")
	switch v.Kind() {
	case reflect.Interface:
		if held := reflect.New(drawType(f.T, size)).Elem(); held.Kind() != reflect.Interface {
			f.fill(held)
			v.Set(held)
		}
		return
	case reflect.Pointer:
		v.Set(reflect.New(t.Elem()))
		f.fill(v.Elem())
	case reflect.Map:
		v.Set(reflect.MakeMap(t))
		for range size {
			key, elem := reflect.New(t.Key()).Elem(), reflect.New(t.Elem()).Elem()
			f.fill(key)
			f.fill(elem)
			v.SetMapIndex(key, elem)
			f.awkward = f.awkward || key.Kind() == reflect.Struct // its time may be in a zone
		}
	default:
		if v.Kind() == reflect.Slice {
			v.Set(reflect.MakeSlice(t, size, size))
		}
		for i := range v.Len() {
			f.fill(v.Index(i))
		}
		if v.Kind() == reflect.Slice && size > 0 {
			f.made[reflect.PointerTo(t.Elem())] = v.Index(size - 1).Addr()
		}
	}
	f.made[t] = v
}

// scribble overwrites all that v refers to.
func scribble(v reflect.Value) {
	switch v = open(v); {
	case v.Type() == timeType:
	case v.Kind() == reflect.Struct:
		for _, part := range v.Fields() {
			scribble(part)
		}
	case v.Kind() == reflect.Slice || v.Kind() == reflect.Array:
		for i := range v.Len() {
			scribble(v.Index(i))
		}
	case v.Kind() == reflect.Map:
		for _, elem := range v.Seq2() {
			scribble(addressable(elem))
		}
		v.Clear()
	case v.Kind() == reflect.Pointer && !v.IsNil():
		scribble(v.Elem())
	case v.Kind() == reflect.Interface && !v.IsNil():
		scribble(addressable(v.Elem()))
	}
	v.SetZero()
}

// sharedBlocks counts the memory that what ptr points to refers to more than once.
func sharedBlocks(ptr any) int {
	var s survey
	v := reflect.ValueOf(ptr).Elem()
	_ = s.run(v, planOf(v.Type())) // there is no cycle
	return len(s.shared)
}

// The judge is reflect.DeepEqual, which knows nothing of this package.
func TestAnyValueComesBackEqualAndItsCallersOwnOrIsRefused(t *testing.T) {
	type sample struct {
		ptr     any
		awkward bool
	}
	samples := rapid.Custom(func(t *rapid.T) sample {
		ptr := reflect.New(drawType(t, 3))
		f := filler{T: t, made: map[reflect.Type]reflect.Value{}}
		f.fill(ptr.Elem())
		return sample{ptr.Interface(), f.awkward}
	})
	outcomes := map[string]int{}
	for seed := range 6000 {
		s := samples.Example(seed)
		for _, codec := range []Marshaler{Msgpack{}, JSON{}} {
			c, _ := NewCoders(codec, 1<<20).For(reflect.TypeOf(s.ptr), nil) // neither refuses a type
			body, err := c.Encode(s.ptr, false)
			if err != nil {
				if outcomes[codec.Name()+" refuses"]++; codec == (Msgpack{}) && !s.awkward {
					t.Fatalf("seed %d: %v", seed, err)
				}
				continue
			}
			outcomes[codec.Name()+" keeps"]++
			e := entryOf(c, body)
			got, err := c.Decode(e, true)
			if err != nil || !reflect.DeepEqual(got, s.ptr) {
				t.Fatalf("seed %d: %s makes\n%#v, %v of\n%#v", seed, codec.Name(), reflect.ValueOf(got).Elem(), err, reflect.ValueOf(s.ptr).Elem())
			}
			if shared := sharedBlocks(s.ptr); shared > 0 && codec == (Msgpack{}) {
				if outcomes["shared"]++; sharedBlocks(got) != shared {
					t.Fatalf("seed %d: %d blocks were shared, and %d are", seed, shared, sharedBlocks(got))
				}
			}
			if !copiesAreApart(c, e, got) || !reflect.DeepEqual(got, s.ptr) {
				t.Fatalf("seed %d: a copy of %#v is not equal, or not apart", seed, reflect.ValueOf(s.ptr).Elem())
			}
		}
	}
	if len(outcomes) != 5 || outcomes["shared"] < 100 {
		t.Errorf("not every outcome came up: %v", outcomes)
	}
}

// copiesAreApart reports whether a caller's copy of value equals that. It then overwrites the copy.
func copiesAreApart(c Coder, e *entry.Entry, value any) bool {
	own := addressable(reflect.ValueOf(value).Elem()).Addr().Interface()
	if copier, _ := c.Copier(value, e); copier != nil {
		own = copier()
	}
	defer scribble(reflect.ValueOf(own).Elem())
	return reflect.DeepEqual(own, value) && sharedBlocks(own) == sharedBlocks(value)
}
