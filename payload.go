package straws

import (
	"fmt"
	"reflect"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/safe"
	"github.com/drawstraws/straws/internal/value"
)

// Codec turns values into bytes and back. Its methods are called concurrently,
// and v is always a pointer to the cached type.
type Codec interface {
	// Name identifies the encoding. Clients whose codecs have different names
	// never read each other's values.
	Name() string
	Marshal(v any) ([]byte, error)
	// Unmarshal must neither change data nor leave v pointing into it.
	Unmarshal(data []byte, v any) error
}

// MsgpackCodec returns the default codec. It stores exported fields, ignores
// json tags, and returns times in UTC.
func MsgpackCodec() Codec {
	return &builtinCodec{"msgpack", value.CheckMsgpack, value.MarshalMsgpack, value.UnmarshalMsgpack}
}

// JSONCodec returns a codec that follows encoding/json, json tags included,
// and returns times in UTC.
func JSONCodec() Codec {
	return &builtinCodec{"json", value.CheckJSON, value.MarshalJSON, value.UnmarshalJSON}
}

type builtinCodec struct {
	name      string
	check     func(reflect.Type) error
	marshal   func(any) ([]byte, error)
	unmarshal func([]byte, any) error
}

func (c *builtinCodec) Name() string                  { return c.name }
func (c *builtinCodec) Marshal(v any) ([]byte, error) { return c.marshal(v) }

func (c *builtinCodec) Unmarshal(data []byte, v any) (err error) {
	defer safe.Catch("decoding", &err)
	return c.unmarshal(data, v)
}

// shapeOf returns the fingerprint of t under the client's codec, or why t
// cannot be cached.
func (c *Client) shapeOf(t reflect.Type) (uint64, error) {
	if shape, ok := c.shapes.Load(t); ok {
		return shape.(uint64), nil
	}
	if codec, ok := c.cfg.Codec.(*builtinCodec); ok {
		if err := codec.check(t); err != nil {
			return 0, uncacheable(t, err)
		}
	}
	shape := entry.Mix(entry.Hash(c.cfg.Codec.Name()), entry.Hash(value.Describe(t)))
	c.shapes.Store(t, shape)
	return shape, nil
}

func uncacheable(t reflect.Type, why error) error {
	return fmt.Errorf("straws: cannot cache %v: %w", t, why)
}

// encode returns v as bytes that are known to decode, so that a value nobody
// can read is never stored.
func encode[T any](codec Codec, v T) (data []byte, err error) {
	defer func() {
		if err != nil {
			data, err = nil, uncacheable(reflect.TypeFor[T](), err)
		}
	}()
	defer safe.Catch("encoding", &err)
	if data, err = codec.Marshal(&v); err == nil {
		_, err = decode[T](codec, data)
	}
	return data, err
}

func decode[T any](codec Codec, data []byte) (v *T, err error) {
	defer safe.Catch("decoding", &err)
	v = new(T)
	return v, codec.Unmarshal(data, v)
}
