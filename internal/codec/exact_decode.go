package codec

import (
	"cmp"
	"encoding"
	"encoding/json"
	"reflect"
	"time"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// UnmarshalExact is UnmarshalMsgpack for what MarshalExact wrote.
func UnmarshalExact(data []byte, ptr any, zoned bool) error {
	if end, _, err := scan(data); err != nil || end != len(data) { // this bounds the depth and the lengths
		return cmp.Or(err, errMalformed)
	}
	v := reflect.ValueOf(ptr).Elem()
	d := exactDecoder{zoned: zoned}
	v.SetZero()
	if rest, ok := d.value(data, v); !ok || len(rest) > 0 {
		return cmp.Or(d.err, errMalformed)
	}
	return nil
}

type exactDecoder struct {
	zoned bool
	err   error // from a type's own method
}

func (d *exactDecoder) step(data []byte, v reflect.Value, _ borrowing) ([]byte, bool) {
	return d.value(data, v)
}

func (d *exactDecoder) value(data []byte, v reflect.Value) ([]byte, bool) {
	t := v.Type()
	p := msgpackFormat.plan(t)
	switch {
	case len(data) == 0:
		return nil, false
	case t == timeType:
		return d.time(data, pointerTo(v).Elem())
	case p.opaque():
		return d.own(data, pointerTo(v), p)
	case scalar(t.Kind()):
		return readScalar(data, v)
	case isBytes(t):
		return readBytes(data, v, never)
	case mayBeNil(t) && data[0] == msgpcode.Nil:
		return data[1:], true
	}
	switch t.Kind() {
	case reflect.Interface:
		plain, rest, ok := d.plain(data)
		if ok && plain != nil {
			v.Set(reflect.ValueOf(plain))
		}
		return rest, ok
	case reflect.Pointer:
		v.Set(reflect.New(t.Elem()))
		if mayBeNil(t.Elem()) {
			return d.array(data, 1, func(int) reflect.Value { return v.Elem() })
		}
		return d.value(data, v.Elem())
	case reflect.Slice:
		return prepareSlice(d.step)(data, v, never)
	case reflect.Array:
		return d.array(data, v.Len(), v.Index)
	case reflect.Map:
		return readMap(data, v, d.step, d.step)
	case reflect.Struct:
		return d.array(data, len(p.fields), func(i int) reflect.Value { return v.Field(p.fields[i]) })
	}
	return nil, false
}

// array reads an array that must have n parts.
func (d *exactDecoder) array(data []byte, n int, part func(int) reflect.Value) ([]byte, bool) {
	found, data, ok := arrayLength(data)
	ok = ok && found == n
	for i := 0; ok && i < n; i++ {
		data, ok = d.value(data, part(i))
	}
	return data, ok
}

func (d *exactDecoder) own(data []byte, ptr reflect.Value, p *plan) (rest []byte, ok bool) {
	if p.own != binaryMarshaler && p.own != textMarshaler {
		rest, d.err = decodeFirst(data, ptr.Elem())
		return rest, d.err == nil
	}
	var contents []byte
	rest, ok = readBytes(data, reflect.ValueOf(&contents).Elem(), never)
	if !ok {
		return nil, false
	}
	if p.own == binaryMarshaler {
		d.err = ptr.Interface().(encoding.BinaryUnmarshaler).UnmarshalBinary(contents)
	} else {
		d.err = ptr.Interface().(encoding.TextUnmarshaler).UnmarshalText(contents)
	}
	if !d.zoned {
		msgpackFormat.normalize(ptr.Elem())
	}
	return rest, d.err == nil
}

func (d *exactDecoder) time(data []byte, v reflect.Value) ([]byte, bool) {
	if !d.zoned {
		return readTime(data, v, never)
	}
	var parts struct {
		At     time.Time
		Offset int64
		Name   string
	}
	rest, ok := (&exactDecoder{}).value(data, reflect.ValueOf(&parts).Elem())
	v.Set(reflect.ValueOf(inZone(parts.At, parts.Offset, parts.Name)))
	return rest, ok
}

func inZone(at time.Time, offset int64, name string) time.Time {
	if offset == 0 && name == "UTC" {
		return at.UTC()
	}
	return at.In(time.FixedZone(name, int(offset)))
}

// plain reads what exactEncoder.plain wrote.
func (d *exactDecoder) plain(data []byte) (v any, rest []byte, ok bool) {
	if len(data) == 0 {
		return nil, nil, false
	}
	if n, rest, ok := arrayLength(data); ok {
		list := make([]any, n)
		for i := 0; ok && i < n; i++ {
			list[i], rest, ok = d.plain(rest)
		}
		return list, rest, ok
	}
	if n, rest, ok := mapLength(data); ok {
		all := make(pairs, n)
		for i := 0; ok && i < 2*n; i++ {
			all[i/2][i%2], rest, ok = d.plain(rest)
		}
		return all.value(), rest, ok
	}
	rest, d.err = decodeFirst(data, reflect.ValueOf(&v).Elem())
	return v, rest, d.err == nil
}

// value returns the map that all makes up, or what it stands for.
func (all pairs) value() any {
	if len(all) > 1 && all[0][0] == nil && all[1][0] == nil {
		if len(all) == 2 {
			return json.Number(all[0][1].(string))
		}
		return inZone(all[0][1].(time.Time), all[1][1].(int64), all[2][1].(string))
	}
	untyped := make(map[any]any, len(all))
	for _, pair := range all {
		untyped[pair[0]] = pair[1]
	}
	return narrowed(untyped)
}
