package codec

import (
	"bytes"
	"reflect"
	"sync"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

var msgpackFormat = &format{tag: "msgpack", marshalers: []marshaler{
	streamMarshaler, marshalerOf[msgpack.Marshaler, msgpack.Unmarshaler](), binaryMarshaler, textMarshaler,
}}

// CheckMsgpack returns why values of type t cannot round-trip, or nil.
func CheckMsgpack(t reflect.Type) error { return msgpackFormat.plan(t).err }

// MarshalMsgpack encodes what ptr points to.
func MarshalMsgpack(ptr any) ([]byte, error) {
	v := reflect.ValueOf(ptr)
	if err := msgpackFormat.checkValue(v, 0); err != nil {
		return nil, err
	}
	// Readers are sure to have the same type, so field names can be left out.
	// A struct inside an interface needs them: it comes back as a map.
	return encodeMsgpack(ptr, !msgpackFormat.plan(v.Type()).dynamic)
}

func encodeMsgpack(ptr any, withoutNames bool) ([]byte, error) {
	var buf bytes.Buffer
	enc := msgpack.GetEncoder()
	defer msgpack.PutEncoder(enc)
	enc.Reset(&buf)
	enc.UseArrayEncodedStructs(withoutNames)
	if err := enc.Encode(ptr); err != nil {
		return nil, err
	}
	return buf.Bytes(), nil
}

// inRegistry reports whether t has a codec in msgpack's registry. That cannot be
// looked into, but what t's zero value is encoded as gives it away.
func inRegistry(t reflect.Type) (yes bool) {
	defer func() { _ = recover() }() // some marshaler dislikes its zero value
	zero := reflect.New(t).Interface()
	named, err := encodeMsgpack(zero, false)
	if err != nil || len(named) == 0 {
		return false
	}
	switch t.Kind() {
	case reflect.Struct:
		if _, asArray := t.FieldByName("_msgpack"); asArray {
			return msgpcode.IsExt(named[0])
		}
		bare, _ := encodeMsgpack(zero, true) // only the built-in encoder goes by the setting
		hasMoreThanItsFields := !hasVisibleFields(t) && len(named) > 1
		return !isMap(named[0]) || named[0] == bare[0] || hasMoreThanItsFields
	case reflect.Chan, reflect.Func, reflect.Complex64, reflect.Complex128, reflect.Uintptr:
		return true // it would have been refused
	}
	return msgpcode.IsExt(named[0])
}

type decoder struct {
	*msgpack.Decoder
	source reader
}

var decoders = sync.Pool{New: func() any { return &decoder{Decoder: msgpack.NewDecoder(nil)} }}

// UnmarshalMsgpack replaces what ptr points to with the value in data. The data
// may be hostile: it can cause an error or a panic, but nothing fatal.
func UnmarshalMsgpack(data []byte, ptr any) error { return unmarshalMsgpack(data, ptr, never) }

// BorrowMsgpack is UnmarshalMsgpack for data that will never change, in an allocation of
// this size. A string that is most of that is not copied. Whoever keeps one keeps alive
// at most twice its length, and 128 bytes.
func BorrowMsgpack(data []byte, ptr any, size int) error {
	return unmarshalMsgpack(data, ptr, borrowing(max((size-127)/2, 1)))
}

func unmarshalMsgpack(data []byte, ptr any, from borrowing) error {
	v := reflect.ValueOf(ptr).Elem()
	v.SetZero()
	if direct := stepFor(v.Type()); direct != nil {
		if rest, ok := direct.run(data, v, from); ok && len(rest) == 0 {
			return nil
		}
		v.SetZero()
	}
	rest, err := decodeFirst(data, v)
	if err == nil && len(rest) > 0 {
		return errMalformed
	}
	return err
}

// decodeFirst has the msgpack package decode the first value in data into v.
func decodeFirst(data []byte, v reflect.Value) (rest []byte, err error) {
	size, traps, err := scan(data)
	if err != nil {
		return nil, err
	}
	dec := decoders.Get().(*decoder)
	dec.source.Reset(data[:size])
	dec.source.traps = traps
	dec.Reset(&dec.source)
	dec.SetMapDecoder(decodeAnyMap)
	err = dec.Decode(v.Addr().Interface())
	if size <= 64<<10 { // the decoder keeps a buffer as long as its longest string
		dec.source = reader{}
		decoders.Put(dec)
	}
	if err == nil {
		msgpackFormat.normalize(v)
	}
	return data[size:], err
}

// decodeAnyMap decodes a map inside an interface: as a map[string]any if its
// keys allow, or else as a map[any]any.
func decodeAnyMap(dec *msgpack.Decoder) (any, error) {
	untyped, err := dec.DecodeUntypedMap()
	if err != nil {
		return nil, err
	}
	return narrowed(untyped), nil
}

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
