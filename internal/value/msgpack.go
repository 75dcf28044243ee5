package value

import (
	"bytes"
	"encoding"
	"reflect"
	"sync"

	"github.com/vmihailenco/msgpack/v5"
)

var msgpackFormat = &format{tag: "msgpack", marshalers: []reflect.Type{
	reflect.TypeFor[msgpack.CustomEncoder](),
	reflect.TypeFor[msgpack.Marshaler](),
	reflect.TypeFor[encoding.BinaryMarshaler](),
	reflect.TypeFor[encoding.TextMarshaler](),
}}

// CheckMsgpack returns why values of type t cannot round-trip, or nil.
func CheckMsgpack(t reflect.Type) error { return msgpackFormat.plan(t).err }

// MarshalMsgpack encodes what ptr points to.
func MarshalMsgpack(ptr any) ([]byte, error) {
	v := reflect.ValueOf(ptr)
	if err := msgpackFormat.checkValue(v, 0); err != nil {
		return nil, err
	}
	var buf bytes.Buffer
	enc := msgpack.GetEncoder()
	defer msgpack.PutEncoder(enc)
	enc.Reset(&buf)
	// Readers are sure to have the same type, so field names can be left out.
	// A struct inside an interface needs them: it comes back as a map.
	enc.UseArrayEncodedStructs(!msgpackFormat.plan(v.Type()).dynamic)
	if err := enc.Encode(ptr); err != nil {
		return nil, err
	}
	return buf.Bytes(), nil
}

type decoder struct {
	*msgpack.Decoder
	source reader
}

var decoders = sync.Pool{New: func() any { return &decoder{Decoder: msgpack.NewDecoder(nil)} }}

// UnmarshalMsgpack decodes data into what ptr points to. The data may be
// hostile: it can cause an error or a panic, but nothing fatal.
func UnmarshalMsgpack(data []byte, ptr any) error {
	traps, err := scan(data)
	if err != nil {
		return err
	}
	dec := decoders.Get().(*decoder)
	dec.source.Reset(data)
	dec.source.traps = traps
	dec.Reset(&dec.source)
	dec.SetMapDecoder(decodeAnyMap)
	err = dec.Decode(ptr)
	if len(data) <= 64<<10 { // the decoder keeps a buffer as long as its longest string
		dec.source = reader{}
		decoders.Put(dec)
	}
	if err == nil {
		msgpackFormat.normalize(reflect.ValueOf(ptr).Elem())
	}
	return err
}

// decodeAnyMap decodes a map inside an interface: as a map[string]any if its
// keys allow, or else as a map[any]any.
func decodeAnyMap(dec *msgpack.Decoder) (any, error) {
	untyped, err := dec.DecodeUntypedMap()
	if err != nil {
		return nil, err
	}
	named := make(map[string]any, len(untyped))
	for key, elem := range untyped {
		name, ok := key.(string)
		if !ok {
			return untyped, nil
		}
		named[name] = elem
	}
	return named, nil
}
