package value

import (
	"bytes"
	"encoding/binary"
	"math"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// Decoding is most of the CPU time of a hit, and most of that is the msgpack
// package looking types up. So the plainest parts of a type are read by steps
// prepared once. Every other part, and any surprise, is left to the package.

// step decodes the start of data into v, which is zero, and returns the rest.
// Data is not empty. After a surprise it returns false.
type step func(data []byte, v reflect.Value) (rest []byte, ok bool)

func (s step) run(data []byte, v reflect.Value) ([]byte, bool) {
	if len(data) == 0 {
		return nil, false
	}
	return s(data, v)
}

var steps sync.Map // reflect.Type to its step, which may be nil

// stepFor returns the step for t, or nil if t is not plain. No plain type holds
// itself, which bounds the nesting.
func stepFor(t reflect.Type) step {
	if known, ok := steps.Load(t); ok {
		return known.(step)
	}
	var s step
	if p := msgpackFormat.plan(t); p.err == nil && !p.dynamic && !p.recursive {
		s = prepare(t)
	}
	steps.Store(t, s)
	return s
}

func prepare(t reflect.Type) step {
	switch {
	case t == timeType:
		return readTime
	case t.Kind() == reflect.Struct:
		return prepareStruct(t)
	case t.PkgPath() != "":
		return nil // it may have an encoding of its own
	case t.Kind() == reflect.Pointer:
		return preparePointer(stepFor(t.Elem()))
	case t.Kind() == reflect.Slice && t.Elem().Kind() != reflect.Uint8:
		return prepareSlice(prepareAny(t.Elem()))
	}
	switch zero := reflect.Zero(t); {
	case zero.CanInt() || zero.CanUint():
		return readInteger
	case t.Kind() == reflect.Float64:
		return readFloat
	case t.Kind() == reflect.Bool:
		return readBool
	case t.Kind() == reflect.String:
		return readString
	}
	return nil
}

func prepareAny(t reflect.Type) step {
	if s := stepFor(t); s != nil {
		return s
	}
	return func(data []byte, v reflect.Value) ([]byte, bool) {
		rest, err := decodeFirst(data, v)
		return rest, err == nil
	}
}

func prepareStruct(t reflect.Type) step {
	for field := range t.Fields() {
		if _, tagged := field.Tag.Lookup("msgpack"); tagged || field.Anonymous {
			return nil
		}
	}
	p := msgpackFormat.plan(t)
	if p.opaque || !encodedByField(t) {
		return nil
	}
	steps := make([]step, len(p.fields))
	for i, field := range p.fields {
		steps[i] = prepareAny(t.Field(field).Type)
	}
	return func(data []byte, v reflect.Value) ([]byte, bool) {
		n, data, ok := arrayLength(data)
		ok = ok && n == len(steps)
		for i := 0; ok && i < n; i++ {
			data, ok = steps[i].run(data, v.Field(p.fields[i]))
		}
		return data, ok
	}
}

// encodedByField tells a struct from one with an encoder in msgpack's registry,
// which cannot be looked into. Only the built-in encoder heeds the setting.
func encodedByField(t reflect.Type) (yes bool) {
	defer func() { _ = recover() }() // some field's marshaler dislikes its zero value
	named, err1 := encodeMsgpack(reflect.New(t).Interface(), false)
	bare, err2 := encodeMsgpack(reflect.New(t).Interface(), true)
	return err1 == nil && err2 == nil && isMap(named[0]) && !bytes.Equal(named[:1], bare[:1])
}

func preparePointer(elem step) step {
	if elem == nil {
		return nil
	}
	return func(data []byte, v reflect.Value) ([]byte, bool) {
		if data[0] == msgpcode.Nil {
			return data[1:], true
		}
		v.Set(reflect.New(v.Type().Elem()))
		return elem(data, v.Elem())
	}
}

func prepareSlice(elem step) step {
	return func(data []byte, v reflect.Value) ([]byte, bool) {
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
			data, ok = elem.run(data, v.Index(i))
		}
		return data, ok
	}
}

// number reads the big-endian number of this size that follows a code.
func number(data []byte, size int) (n uint64, rest []byte, ok bool) {
	if len(data) <= size {
		return 0, nil, false
	}
	for _, b := range data[1 : 1+size] {
		n = n<<8 | uint64(b)
	}
	return n, data[1+size:], true
}

// length reads a count of things that must fit in the rest.
func length(data []byte, size int) (n int, rest []byte, ok bool) {
	count, rest, ok := number(data, size)
	return int(count), rest, ok && count <= uint64(len(rest))
}

func arrayLength(data []byte) (n int, rest []byte, ok bool) {
	switch code := data[0]; {
	case msgpcode.IsFixedArray(code):
		return int(code & msgpcode.FixedArrayMask), data[1:], true
	case code == msgpcode.Array16 || code == msgpcode.Array32:
		return length(data, 2<<(code-msgpcode.Array16))
	}
	return 0, nil, false
}

func readString(data []byte, v reflect.Value) (rest []byte, ok bool) {
	var n int
	switch code := data[0]; {
	case msgpcode.IsFixedString(code):
		n, rest = int(code&msgpcode.FixedStrMask), data[1:]
		ok = n <= len(rest)
	case msgpcode.IsString(code):
		n, rest, ok = length(data, 1<<(code-msgpcode.Str8))
	}
	if !ok {
		return nil, false
	}
	v.SetString(string(rest[:n]))
	return rest[n:], true
}

func readInteger(data []byte, v reflect.Value) (rest []byte, ok bool) {
	var n uint64
	switch code := data[0]; {
	case msgpcode.IsFixedNum(code):
		n, rest, ok = uint64(int8(code)), data[1:], true
	case code >= msgpcode.Uint8 && code <= msgpcode.Uint64:
		n, rest, ok = number(data, 1<<(code-msgpcode.Uint8))
	case code >= msgpcode.Int8 && code <= msgpcode.Int64:
		size := 1 << (code - msgpcode.Int8)
		n, rest, ok = number(data, size)
		n = uint64(int64(n<<(64-8*size)) >> (64 - 8*size))
	}
	if v.CanInt() {
		v.SetInt(int64(n))
	} else {
		v.SetUint(n)
	}
	return rest, ok
}

func readFloat(data []byte, v reflect.Value) ([]byte, bool) {
	bits, rest, ok := number(data, 8)
	v.SetFloat(math.Float64frombits(bits))
	return rest, ok && data[0] == msgpcode.Double
}

func readBool(data []byte, v reflect.Value) ([]byte, bool) {
	v.SetBool(data[0] == msgpcode.True)
	return data[1:], data[0] == msgpcode.True || data[0] == msgpcode.False
}

// readTime reads the three forms of msgpack's timestamp extension.
func readTime(data []byte, v reflect.Value) (rest []byte, ok bool) {
	var seconds, nanos uint64
	switch form := func(size int, start ...byte) bool { return len(data) >= size && slices.Equal(data[:len(start)], start) }; {
	case form(6, msgpcode.FixExt4, 0xff):
		seconds, rest = uint64(binary.BigEndian.Uint32(data[2:])), data[6:]
	case form(10, msgpcode.FixExt8, 0xff):
		both := binary.BigEndian.Uint64(data[2:])
		nanos, seconds, rest = both>>34, both&(1<<34-1), data[10:]
	case form(15, msgpcode.Ext8, 12, 0xff):
		nanos, seconds, rest = uint64(binary.BigEndian.Uint32(data[3:])), binary.BigEndian.Uint64(data[7:]), data[15:]
	default:
		return nil, false
	}
	*v.Addr().Interface().(*time.Time) = time.Unix(int64(seconds), int64(nanos)).UTC()
	return rest, true
}
