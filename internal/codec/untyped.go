package codec

import (
	"bytes"
	"fmt"
	"reflect"
	"unicode/utf8"

	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/drawstraws/straws/internal/host"
)

// Untyped returns what the default codec has stored, for a tool that does not know its type:
// lists, maps and simple values. A shared part is shown where it first comes.
func Untyped(data []byte) (value any, err error) {
	defer host.Catch("decoding", &err)
	if _, _, err := scan(data); err != nil { // this bounds the depth
		return nil, err
	}
	d := decoder{wire: newWire(data), borrowsFrom: never}
	value = d.untyped()
	return value, d.finish()
}

func (d *decoder) untyped() any {
	switch code := d.peek(); {
	case d.signed(signWhole, 1), d.signed(signFields, 1):
		return d.untyped()
	case d.signed(signTyped, 2):
		d.integer()
		return d.untyped()
	case d.signed(signZones, 2):
		d.untyped()
		return d.untyped()
	case d.signed(signAgain, 3):
		d.integer()
		d.integer()
		d.integer()
		return "(shared with an earlier part)"
	case d.signed(signBlock, 3):
		return d.untypedBlock()
	case isArray(code):
		list := make([]any, d.arrayLen())
		for i := range list {
			list[i] = d.untyped()
		}
		return list
	case isMap(code):
		all := map[any]any{}
		for range d.mapLen() {
			key := d.untyped()
			if key != nil && !reflect.TypeOf(key).Comparable() {
				key = fmt.Sprint(key)
			}
			all[key] = d.untyped()
		}
		return narrowed(all)
	case msgpcode.IsBin(code): // as what a marshaler makes is
		data := d.bytes()
		if utf8.Valid(data) && !bytes.ContainsRune(data, 0) {
			return string(data)
		}
		return data
	}
	var simple any
	d.byPackage(reflect.ValueOf(&simple).Elem())
	return simple
}

func (d *decoder) untypedBlock() any {
	first := d.integer()
	count := d.integer()
	all := d.untyped()
	list, isList := all.([]any)
	switch {
	case !isList:
		return all
	case count == 1: // it is likelier to be a pointer than a slice
		return list[first]
	}
	return list[first : first+count]
}
