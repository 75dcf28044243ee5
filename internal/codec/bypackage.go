package codec

import (
	"bytes"
	"reflect"
	"slices"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// This file is for what the msgpack package decodes: the types that are made for it, and the
// entries of earlier releases.

// packageMarshalers is those that the package knows, in its order of preference.
var packageMarshalers = []*marshaler{byStream, byMsgpack, byBinary, byText}

// unmarshalByPackage decodes data, which is one value, into what ptr points to. The data
// may be hostile: it can cause an error or a panic, but nothing fatal.
func unmarshalByPackage(data []byte, ptr any) error {
	end, traps, err := scan(data)
	if err != nil {
		return err
	}
	if end != len(data) {
		return errMalformed
	}
	source := &reader{traps: traps}
	source.Reset(data)
	dec := msgpack.NewDecoder(source)
	dec.SetMapDecoder(func(dec *msgpack.Decoder) (any, error) {
		untyped, err := dec.DecodeUntypedMap()
		return narrowed(untyped), err
	})
	return dec.Decode(ptr)
}

// narrowed returns a map that was in an interface, as a map[string]any if its keys allow.
func narrowed(untyped map[any]any) any {
	named := make(map[string]any, len(untyped))
	for key, elem := range untyped {
		name, ok := key.(string)
		if !ok {
			return untyped
		}
		named[name] = elem
	}
	return named
}

// inRegistry reports whether t, a named type, has a codec in the package's registry, and no method that it would use.
// The registry cannot be looked into, but what t's zero value is encoded as gives it away.
func inRegistry(t reflect.Type) (yes bool) {
	hasMethod := slices.ContainsFunc(packageMarshalers, func(m *marshaler) bool { return reflect.PointerTo(t).Implements(m.encoder) })
	if hasMethod || reflect.PointerTo(t).Implements(errorType) {
		return false
	}
	defer func() { _ = recover() }() // some marshaler dislikes its zero value
	named, err := zeroByPackage(t, false)
	if err != nil || len(named) == 0 {
		return false
	}
	switch t.Kind() {
	case reflect.Struct:
		if _, asArray := t.FieldByName("_msgpack"); asArray {
			return msgpcode.IsExt(named[0])
		}
		bare, _ := zeroByPackage(t, true) // only the built-in encoder goes by the setting
		hasMoreThanItsFields := !slices.ContainsFunc(slices.Collect(t.Fields()), visible) && len(named) > 1
		return !isMap(named[0]) || named[0] == bare[0] || hasMoreThanItsFields
	case reflect.Chan, reflect.Func, reflect.Complex64, reflect.Complex128, reflect.Uintptr:
		return true // it would have been refused
	default:
		return msgpcode.IsExt(named[0])
	}
}

func zeroByPackage(t reflect.Type, withoutNames bool) ([]byte, error) {
	var buf bytes.Buffer
	enc := msgpack.NewEncoder(&buf)
	enc.UseArrayEncodedStructs(withoutNames)
	err := enc.EncodeValue(reflect.New(t))
	return buf.Bytes(), err
}

// visible reports whether the package can see the field, or fields within it.
func visible(field reflect.StructField) bool {
	t := field.Type
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return field.IsExported() || field.Anonymous && t.Kind() == reflect.Struct
}
