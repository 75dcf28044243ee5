package codec

import (
	"encoding/json"
	"reflect"

	"github.com/drawstraws/straws/internal/host"
)

// Marshaler is a straws.Codec.
type Marshaler interface {
	Name() string
	Marshal(v any) ([]byte, error)
	Unmarshal(data []byte, v any) error
}

// Msgpack is the default codec. Its name is part of the format.
//
// A Coder does without its methods. They are for users' codecs that wrap it, whose stored
// entries have no fingerprint to tell its encodings apart. So its bytes start with a sign.
type Msgpack struct{}

// Name implements Marshaler.
func (Msgpack) Name() string { return "msgpack" }

// Marshal implements Marshaler.
func (Msgpack) Marshal(ptr any) ([]byte, error) {
	v := addressable(reflect.Indirect(reflect.ValueOf(ptr)))
	data, l := encode(v, planOf(v.Type()))
	if l != nil {
		return nil, l.in(v.Type().String())
	}
	e := newEncoder()
	e.sign(signWhole, 1)
	return append(e.buf.Bytes(), data...), nil
}

// Unmarshal implements Marshaler.
func (Msgpack) Unmarshal(data []byte, ptr any) (err error) {
	defer host.Catch("decoding", &err)
	v := reflect.ValueOf(ptr).Elem()
	v.SetZero()
	if w := newWire(data); w.signed(signWhole, 1) {
		return decode(w.rest(), v, planOf(v.Type()), never)
	}
	return decodeReleased(data, v)
}

// JSON is encoding/json, which has bounds of its own against hostile data. Its name is part of the format.
type JSON struct{}

// Name implements Marshaler.
func (JSON) Name() string { return "json" }

// Marshal implements Marshaler.
func (JSON) Marshal(ptr any) ([]byte, error) { return json.Marshal(ptr) }

// Unmarshal implements Marshaler.
func (JSON) Unmarshal(data []byte, ptr any) error { return json.Unmarshal(data, ptr) }
