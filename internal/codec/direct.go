package codec

import (
	"math"
	"reflect"
	"slices"
	"sync"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// Decoding is most of the CPU time of a hit, and most of that is the msgpack
// package looking types up. So plain types are read by steps prepared once. A
// type with any part that is not plain, and any surprise, is left to the package
// as a whole: the parts of a message may depend on each other.

// decodeStep decodes the start of data into v, which is zero, and returns the rest.
// Data is not empty. After a surprise it returns false.
type decodeStep func(data []byte, v reflect.Value, from borrowing) (rest []byte, ok bool)

// borrowing is the length from which a string is not copied, but points into the data.
type borrowing int

const never borrowing = math.MaxInt

func (s decodeStep) run(data []byte, v reflect.Value, from borrowing) ([]byte, bool) {
	if len(data) == 0 {
		return nil, false
	}
	return s(data, v, from)
}

var steps sync.Map // reflect.Type to its step, which may be nil

// stepFor returns the step for t, or nil if t is not plain. No plain type holds
// itself, which bounds the nesting.
func stepFor(t reflect.Type) decodeStep {
	if known, ok := steps.Load(t); ok {
		return known.(decodeStep)
	}
	var s decodeStep
	if p := msgpackFormat.plan(t); p.err == nil && !p.dynamic && !p.recursive {
		s = prepare(t)
	}
	steps.Store(t, s)
	return s
}

func prepare(t reflect.Type) decodeStep {
	p := msgpackFormat.plan(t)
	switch first := msgpackFormat.marshaler(t); {
	case t == timeType:
		return readTime
	case first == p.own && (first == binaryMarshaler || first == textMarshaler):
		return readByPackage // a string of bytes stands alone
	case p.opaque() || hasCodecMethod(t):
		return nil
	case t.Kind() == reflect.Struct:
		return prepareStruct(t)
	case t.PkgPath() != "" && !encodedByKind(t):
		return nil
	}
	switch zero := reflect.Zero(t); {
	case t.Kind() == reflect.Pointer:
		return preparePointer(stepFor(t.Elem()))
	case t.Kind() == reflect.Slice && t.Elem() == reflect.TypeFor[byte]():
		return readBytes
	case t.Kind() == reflect.Slice && t.Elem().Kind() != reflect.Uint8:
		return prepareSlice(stepFor(t.Elem()))
	case t == reflect.TypeFor[map[string]string]():
		return readStringMap
	case t.Kind() == reflect.Map:
		return prepareMap(stepFor(t.Key()), stepFor(t.Elem()))
	case zero.CanInt() || zero.CanUint():
		return readInteger
	case zero.CanFloat():
		return readFloat
	case t.Kind() == reflect.Bool:
		return readBool
	case t.Kind() == reflect.String:
		return readString
	}
	return nil
}

func hasCodecMethod(t reflect.Type) bool {
	ptr := reflect.PointerTo(t)
	return slices.ContainsFunc(msgpackFormat.marshalers, func(m marshaler) bool { return ptr.Implements(m.encoder) || ptr.Implements(m.decoder) })
}

// encodedByKind reports whether a named scalar seems to have no codec in msgpack's
// registry. If that misleads, the comparison after each load finds it out.
func encodedByKind(t reflect.Type) (yes bool) {
	defer func() { _ = recover() }() // its codec dislikes the sample
	for _, sample := range []any{int64(1), uint64(1), 1.5, float32(1.5), "a", true} {
		v := reflect.ValueOf(sample)
		zero := reflect.Zero(t)
		signed := v.CanInt() && zero.CanInt()
		unsigned := v.CanUint() && zero.CanUint()
		if v.Kind() == t.Kind() || signed || unsigned {
			want := reflect.New(t)
			got := reflect.New(t).Elem()
			want.Elem().Set(v.Convert(t))
			data, err := encodeMsgpack(want.Interface(), true)
			_, ok := readScalar(data, got)
			return err == nil && ok && got.Equal(want.Elem())
		}
	}
	return false
}

func readByPackage(data []byte, v reflect.Value, _ borrowing) ([]byte, bool) {
	rest, err := decodeFirst(data, v)
	return rest, err == nil
}

func prepareStruct(t reflect.Type) decodeStep {
	paths, ok := inlinedFields(t, map[string]bool{})
	steps := make([]decodeStep, len(paths))
	for i := 0; ok && i < len(paths); i++ {
		steps[i] = stepFor(t.FieldByIndex(paths[i]).Type)
		ok = steps[i] != nil
	}
	if !ok {
		return nil
	}
	return func(data []byte, v reflect.Value, from borrowing) ([]byte, bool) {
		n, data, ok := arrayLength(data)
		ok = ok && n == len(steps)
		for i := 0; ok && i < n; i++ {
			field := v.Field(paths[i][0])
			for _, inner := range paths[i][1:] {
				if field.Kind() == reflect.Pointer && field.IsNil() {
					field.Set(reflect.New(field.Type().Elem()))
				}
				field = reflect.Indirect(field).Field(inner)
			}
			data, ok = steps[i].run(data, field, from)
		}
		return data, ok
	}
}

// inlinedFields lists the fields that msgpack writes for a struct, with those of
// embedded structs in their place. It gives up on tags and on names that clash.
func inlinedFields(t reflect.Type, names map[string]bool) (paths [][]int, ok bool) {
	for field := range t.Fields() {
		inner := field.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		_, tagged := field.Tag.Lookup("msgpack")
		embedsUnexported := field.Anonymous && !field.IsExported()
		if tagged || names[field.Name] || embedsUnexported {
			return nil, false
		}
		switch {
		case !field.IsExported():
			continue
		case !field.Anonymous:
			paths = append(paths, field.Index)
		case inner.Kind() != reflect.Struct || hasCodecMethod(inner) || msgpackFormat.plan(inner).opaque():
			return nil, false
		default:
			more, ok := inlinedFields(inner, names)
			if !ok {
				return nil, false
			}
			for _, path := range more {
				paths = append(paths, slices.Concat(field.Index, path))
			}
		}
		names[field.Name] = true
	}
	return paths, true
}

func preparePointer(elem decodeStep) decodeStep {
	if elem == nil {
		return nil
	}
	return func(data []byte, v reflect.Value, from borrowing) ([]byte, bool) {
		if data[0] == msgpcode.Nil {
			return data[1:], true
		}
		v.Set(reflect.New(v.Type().Elem()))
		return elem(data, v.Elem(), from)
	}
}

func prepareMap(key, elem decodeStep) decodeStep {
	if key == nil || elem == nil {
		return nil
	}
	return func(data []byte, v reflect.Value, _ borrowing) ([]byte, bool) { return readMap(data, v, key, elem) }
}

func readMap(data []byte, v reflect.Value, readKey, readElem decodeStep) ([]byte, bool) {
	if data[0] == msgpcode.Nil {
		return data[1:], true
	}
	n, data, ok := mapLength(data)
	if !ok {
		return nil, false
	}
	v.Set(reflect.MakeMapWithSize(v.Type(), n))
	key := reflect.New(v.Type().Key()).Elem()
	elem := reflect.New(v.Type().Elem()).Elem()
	for range n {
		key.SetZero()
		elem.SetZero()
		data, ok = readKey.run(data, key, never)
		if ok {
			data, ok = readElem.run(data, elem, never)
		}
		if !ok {
			return nil, false
		}
		v.SetMapIndex(key, elem)
	}
	return data, true
}

// readStringMap is readMap for the commonest map, without reflection.
func readStringMap(data []byte, v reflect.Value, _ borrowing) ([]byte, bool) {
	if data[0] == msgpcode.Nil {
		return data[1:], true
	}
	n, data, ok := mapLength(data)
	if !ok {
		return nil, false
	}
	m := make(map[string]string, n)
	for range n {
		var key, elem []byte
		key, data, ok = stringBytes(data)
		if ok {
			elem, data, ok = stringBytes(data)
		}
		if !ok {
			return nil, false
		}
		m[string(key)] = string(elem)
	}
	*v.Addr().Interface().(*map[string]string) = m
	return data, true
}

func prepareSlice(elem decodeStep) decodeStep {
	if elem == nil {
		return nil
	}
	return func(data []byte, v reflect.Value, from borrowing) ([]byte, bool) {
		if data[0] == msgpcode.Nil {
			return data[1:], true
		}
		n, data, ok := arrayLength(data)
		switch {
		case !ok:
		case n == 0:
			v.Set(reflect.MakeSlice(v.Type(), 0, 0))
		default:
			v.Grow(n)
			v.SetLen(n)
		}
		for i := 0; ok && i < n; i++ {
			data, ok = elem.run(data, v.Index(i), from)
		}
		return data, ok
	}
}
