package codec

import (
	"bytes"
	"cmp"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"time"

	"github.com/vmihailenco/msgpack/v5"
)

// The msgpack package changes some values: it inlines embedded structs, cannot
// tell a nil pointer from a pointer to nil, and trusts half a marshaler. Those
// values get the exact encoding. It is msgpack too, and follows the type closely:
//
//   - A struct is an array of its fields. An embedded one is a field like any other.
//   - A pointer to something that may be written as nil is an array of one.
//   - A type encodes itself only if it can also decode itself.
//   - What an interface holds is first made plain: see simplify.
//   - A zoned time is an array of the instant, the offset and the zone's name.
//
// Inside an interface, a map with two nil keys stands for a json.Number, and one
// with three for a zoned time. No Go map looks like that.

// MarshalExact encodes what ptr points to. Zoned keeps the offsets of times.
func MarshalExact(ptr any, zoned bool) ([]byte, error) {
	e := encodeExact(ptr, zoned)
	return e.buf.Bytes(), e.err
}

func encodeExact(ptr any, zoned bool) *exactEncoder {
	v := reflect.ValueOf(ptr)
	e := &exactEncoder{zoned: zoned}
	e.enc = msgpack.NewEncoder(&e.buf)
	e.err = msgpackFormat.checkValue(v, 0)
	e.value(v.Elem(), 0)
	return e
}

type exactEncoder struct {
	buf   bytes.Buffer
	enc   *msgpack.Encoder
	zoned bool
	err   error // the first

	nilEmbedded bool // it has met a nil pointer that a struct embeds
}

func (e *exactEncoder) check(err error) { e.err = cmp.Or(e.err, err) }

// pointerTo returns a pointer to v, or to a copy, on which methods can be called
// even if v is an embedded field that is not exported.
func pointerTo(v reflect.Value) reflect.Value {
	if v.CanAddr() {
		return reflect.NewAt(v.Type(), v.Addr().UnsafePointer())
	}
	ptr := reflect.New(v.Type())
	ptr.Elem().Set(v)
	return ptr
}

func mayBeNil(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Map, reflect.Interface:
		return true
	default:
		return msgpackFormat.plan(t).opaque()
	}
}

func isBytes(t reflect.Type) bool {
	return t.Kind() == reflect.Slice && t.Elem() == reflect.TypeFor[byte]()
}

func (e *exactEncoder) value(v reflect.Value, depth int) {
	t := v.Type()
	p := msgpackFormat.plan(t)
	switch {
	case e.err != nil:
	case depth > 4*MaxDepth:
		e.err = errTooDeep
	case t == timeType:
		e.time(*pointerTo(v).Interface().(*time.Time))
	case p.opaque():
		e.own(pointerTo(v).Interface(), p)
	case v.CanInt():
		e.check(e.enc.EncodeInt(v.Int()))
	case v.CanUint():
		e.check(e.enc.EncodeUint(v.Uint()))
	case t.Kind() == reflect.Float32:
		e.check(e.enc.EncodeFloat32(float32(v.Float())))
	case t.Kind() == reflect.Float64:
		e.check(e.enc.EncodeFloat64(v.Float()))
	case t.Kind() == reflect.Bool:
		e.check(e.enc.EncodeBool(v.Bool()))
	case t.Kind() == reflect.String:
		e.check(e.enc.EncodeString(v.String()))
	case isBytes(t):
		e.check(e.enc.EncodeBytes(v.Bytes()))
	case mayBeNil(t) && v.IsNil():
		e.check(e.enc.EncodeNil())
	default:
		e.composite(v, p, depth+1)
	}
}

func (e *exactEncoder) composite(v reflect.Value, p *plan, depth int) {
	switch v.Kind() {
	case reflect.Interface:
		l := simplifier{format: msgpackFormat}
		plain := l.simplify(v.Elem(), 0)
		e.check(l.err)
		e.plain(plain)
	case reflect.Pointer:
		if mayBeNil(v.Type().Elem()) {
			e.check(e.enc.EncodeArrayLen(1))
		}
		e.value(v.Elem(), depth)
	case reflect.Slice, reflect.Array:
		e.check(e.enc.EncodeArrayLen(v.Len()))
		for i := range v.Len() {
			e.value(v.Index(i), depth)
		}
	case reflect.Map:
		e.check(e.enc.EncodeMapLen(v.Len()))
		for key, elem := range v.Seq2() {
			e.value(key, depth)
			e.value(elem, depth)
		}
	case reflect.Struct:
		v = pointerTo(v).Elem()
		e.check(e.enc.EncodeArrayLen(len(p.fields)))
		for _, i := range p.fields {
			if field := v.Field(i); field.Kind() == reflect.Pointer && field.IsNil() && v.Type().Field(i).Anonymous {
				e.nilEmbedded = true
			}
			e.value(v.Field(i), depth)
		}
	default:
		e.check(fmt.Errorf("%v cannot be encoded", v.Type()))
	}
}

// own has a type encode itself, in a message of its own.
func (e *exactEncoder) own(ptr any, p *plan) {
	var data []byte
	var err error
	switch p.own {
	case binaryMarshaler:
		data, err = ptr.(encoding.BinaryMarshaler).MarshalBinary()
	case textMarshaler:
		data, err = ptr.(encoding.TextMarshaler).MarshalText()
	default:
		data, err = encodeMsgpack(ptr, false)
		e.buf.Write(data)
		e.check(err)
		return
	}
	e.check(cmp.Or(err, e.enc.EncodeBytes(data)))
}

func (e *exactEncoder) time(at time.Time) {
	if !e.zoned {
		e.check(e.enc.EncodeTime(at))
		return
	}
	name, offset := at.Zone()
	e.check(cmp.Or(e.enc.EncodeArrayLen(3), e.enc.EncodeTime(at), e.enc.EncodeInt(int64(offset)), e.enc.EncodeString(name)))
}

// plain encodes a result of simplify.
func (e *exactEncoder) plain(v any) {
	switch v := v.(type) {
	case []any:
		e.check(e.enc.EncodeArrayLen(len(v)))
		for _, elem := range v {
			e.plain(elem)
		}
	case pairs:
		e.check(e.enc.EncodeMapLen(len(v)))
		for _, pair := range v {
			e.plain(pair[0])
			e.plain(pair[1])
		}
	case json.Number:
		e.plain(pairs{{nil, string(v)}, {}})
	case time.Time:
		if name, offset := v.Zone(); e.zoned {
			e.plain(pairs{{nil, &v}, {nil, offset}, {nil, name}})
		} else {
			e.check(e.enc.EncodeTime(v))
		}
	default:
		data, err := encodeMsgpack(v, false)
		e.buf.Write(data)
		e.check(err)
	}
}
