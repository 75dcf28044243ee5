package codec

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/drawstraws/straws/internal/entry"
)

// This file reads what the default codec stored up to commit 6c747ea. Nothing writes it any more.
//
// Most values are as the msgpack package writes them. Those that it would have changed have
// entry.FlagExact, and are like this, as are all of the codec "msgpack-zoned":
//
//   - A struct is an array of its visible fields. An embedded one is a field like any other.
//   - A pointer to something that may be written as nil is an array of one.
//   - A type that can both encode and decode itself has done so, even by an embedded field's methods.
//   - An interface holds only numbers, strings, bytes, times, extensions, lists and maps. A map with
//     two nil keys stands for a json.Number, and one with three for a zoned time.
//   - A zoned time is an array of the instant, the offset and the zone's name.

const releasedZoned = "msgpack-zoned"

// releasedShape returns the fingerprint that those releases gave a codec and a schema.
func releasedShape(codec, schema string) uint64 {
	return entry.Mix(entry.Hash(codec), entry.Hash(schema))
}

// releasedSchema spells out t as they did: without unexported fields.
func releasedSchema(t reflect.Type) string {
	var b strings.Builder
	seen := map[reflect.Type]int{}
	var add func(reflect.Type)
	add = func(t reflect.Type) {
		if n, ok := seen[t]; ok {
			fmt.Fprintf(&b, "#%d", n)
			return
		}
		seen[t] = len(seen)
		fmt.Fprintf(&b, "%s:%s(", t.Name(), t.Kind())
		switch t.Kind() {
		case reflect.Array:
			fmt.Fprintf(&b, "%d,", t.Len())
			add(t.Elem())
		case reflect.Map:
			add(t.Key())
			add(t.Elem())
		case reflect.Pointer, reflect.Slice:
			add(t.Elem())
		case reflect.Struct:
			for field := range t.Fields() {
				if visible(field) {
					fmt.Fprintf(&b, "%s,%t,%q,", field.Name, field.Anonymous, field.Tag)
					add(field.Type)
				}
			}
		default:
		}
		b.WriteByte(')')
	}
	add(t)
	return b.String()
}

// decodeReleased reads what the msgpack package wrote into v.
func decodeReleased(data []byte, v reflect.Value) error {
	err := unmarshalByPackage(data, v.Addr().Interface())
	if err == nil {
		rewrite(v, planOf(v.Type()), normalize)
	}
	return err
}

// normalize removes what the host and the package add to a part of a value: times go to UTC,
// and integers in interfaces become int64. It reports whether the parts of v need that too.
func normalize(v reflect.Value, p *plan) bool {
	switch {
	case p.form == formTime:
		*timeIn(v) = timeIn(v).UTC()
	case releasedMarshaler(p.Type) != nil:
		for i := range p.fields {
			if f := &p.fields[i]; f.form == formTime && !f.unexported {
				normalize(f.of(v), f.plan)
			}
		}
		return false
	case p.form != formInterface || v.Elem().Type().PkgPath() != "":
	case v.Elem().CanInt():
		v.Set(reflect.ValueOf(v.Elem().Int()))
	case v.Elem().CanUint() && v.Elem().Uint() <= math.MaxInt64:
		v.Set(reflect.ValueOf(int64(v.Elem().Uint())))
	}
	return true
}

// decodeReleasedExact reads the other encoding into v.
func decodeReleasedExact(data []byte, v reflect.Value, zoned bool) error {
	if _, _, err := scan(data); err != nil { // this bounds the depth
		return err
	}
	d := releasedDecoder{decoder{wire: newWire(data), borrowsFrom: never}, zoned}
	d.value(v)
	return d.finish()
}

type releasedDecoder struct {
	decoder
	zoned bool
}

var releasedMarshalers sync.Map // reflect.Type to *marshaler

// releasedMarshaler returns the marshaler that those releases used for t, or nil.
func releasedMarshaler(t reflect.Type) (own *marshaler) {
	if known, ok := releasedMarshalers.Load(t); ok {
		return known.(*marshaler)
	}
	ptr := reflect.PointerTo(t)
	if i := slices.IndexFunc(packageMarshalers, func(m *marshaler) bool { return ptr.Implements(m.encoder) && ptr.Implements(m.decoder) }); i >= 0 {
		own = packageMarshalers[i]
	} else if t.PkgPath() != "" && inRegistry(t) {
		own = byRegistry
	}
	releasedMarshalers.Store(t, own)
	return own
}

func (d *releasedDecoder) value(v reflect.Value) {
	t := v.Type()
	v = reflect.NewAt(t, v.Addr().UnsafePointer()).Elem() // it may be embedded, and not exported
	switch own := releasedMarshaler(t); {
	case t == timeType:
		*timeIn(v) = d.time()
	case own == byBinary || own == byText:
		var data []byte
		if !d.skips(msgpcode.Nil) {
			data = bytes.Clone(d.bytes())
		}
		d.check(own.unmarshal(data, v.Addr().Interface()))
		if !d.zoned {
			normalize(v, planOf(t))
		}
	case own != nil:
		d.byPackage(v)
	case formOf(t) <= formString:
		d.scalar(v.Addr().UnsafePointer(), t.Kind())
	case t.Kind() != reflect.Struct && d.skips(msgpcode.Nil):
	default:
		d.composite(v)
	}
}

// byPackage has the msgpack package decode the next value into v.
func (d *decoder) byPackage(v reflect.Value) {
	end, _, err := scan(d.rest())
	d.check(err)
	d.check(decodeReleased(d.take(uint64(end)), v))
}

func (d *releasedDecoder) composite(v reflect.Value) {
	switch t := v.Type(); {
	case t.Kind() == reflect.Interface:
		if held := d.held(); held != nil {
			v.Set(reflect.ValueOf(held))
		}
	case t.Kind() == reflect.Pointer:
		v.Set(reflect.New(t.Elem()))
		mayBeNil := formOf(t.Elem()) > formArray || releasedMarshaler(t.Elem()) != nil
		if !mayBeNil || d.array(1) {
			d.value(v.Elem())
		}
	case t.Kind() == reflect.Struct:
		stored := slices.DeleteFunc(slices.Collect(t.Fields()), func(f reflect.StructField) bool { return !visible(f) || f.Tag.Get("msgpack") == "-" })
		d.array(len(stored))
		for i := 0; i < len(stored) && d.err == nil; i++ {
			d.value(v.FieldByIndex(stored[i].Index))
		}
	case t.Kind() == reflect.Map:
		v.Set(reflect.MakeMap(t))
		for n := d.mapLen(); n > 0 && d.err == nil; n-- {
			key := reflect.New(t.Key()).Elem()
			elem := reflect.New(t.Elem()).Elem()
			d.value(key)
			d.value(elem)
			v.SetMapIndex(key, elem)
		}
	case t.Kind() == reflect.Slice && t.Elem() == reflect.TypeFor[byte]():
		v.SetBytes(bytes.Clone(d.bytes()))
	default:
		if t.Kind() == reflect.Slice {
			makeSlice(v, d.arrayLen())
		} else {
			d.array(v.Len())
		}
		for i := 0; i < v.Len() && d.err == nil; i++ {
			d.value(v.Index(i))
		}
	}
}

func (d *releasedDecoder) time() time.Time {
	if !d.zoned {
		return d.instant()
	}
	d.array(3)
	return inFixedZone(d.instant(), int64(d.integer()), d.string())
}

func inFixedZone(at time.Time, offset int64, name string) time.Time {
	if offset == 0 && name == "UTC" {
		return at.UTC()
	}
	return at.In(time.FixedZone(name, int(offset)))
}

// held reads what an interface holds.
func (d *releasedDecoder) held() (held any) {
	switch code := d.peek(); {
	case isArray(code):
		list := make([]any, d.arrayLen())
		for i := range list {
			list[i] = d.held()
		}
		return list
	case !isMap(code):
		d.byPackage(reflect.ValueOf(&held).Elem())
		return held
	}

	untyped := map[any]any{}
	var ofNilKeys []any
	for range d.mapLen() {
		key := d.held()
		untyped[key] = d.held()
		if key == nil {
			ofNilKeys = append(ofNilKeys, untyped[key])
		}
	}
	switch len(ofNilKeys) {
	case 2:
		return json.Number(ofNilKeys[0].(string))
	case 3:
		return inFixedZone(ofNilKeys[0].(time.Time), ofNilKeys[1].(int64), ofNilKeys[2].(string))
	}
	return narrowed(untyped)
}
