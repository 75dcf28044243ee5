// Package strawsproto caches protobuf messages whole: those of the Open, Hybrid
// and Opaque APIs, with their oneofs, extensions and unknown fields.
//
//	user, err := straws.Cache(ctx, key, loadUser, straws.Options{Codec: strawsproto.Codec()})
//
// The cached type is a pointer to a generated message, or slices and maps of
// those. Processes share a value only if their messages have the same fields,
// so in a rolling deploy that changes one, each release keeps its own value.
package strawsproto

import (
	"cmp"
	"errors"
	"reflect"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/protoadapt"

	"github.com/drawstraws/straws"
)

// Codec returns the codec for protobuf messages.
func Codec() straws.Codec { return codec{} }

// A message, a slice and a map each start with a varint: zero for nil, or else one
// more than the number of bytes or elements that follow. So does a string key.
// Other keys are varints.
type codec struct{}

func (codec) Name() string { return "protobuf" }

// messageOf returns v as a message, or nil if its type is not one.
func messageOf(v reflect.Value) proto.Message {
	if v.Kind() != reflect.Pointer {
		return nil
	}
	switch m := v.Interface().(type) {
	case proto.Message:
		return m
	case protoadapt.MessageV1:
		return protoadapt.MessageV2Of(m)
	}
	return nil
}

func (codec) Marshal(v any) ([]byte, error) { return appendValue(nil, reflect.ValueOf(v).Elem()) }

func appendValue(data []byte, v reflect.Value) (_ []byte, err error) {
	if v.IsNil() {
		return append(data, 0), nil
	}
	if m := messageOf(v); m != nil {
		body, err := proto.MarshalOptions{AllowPartial: true}.Marshal(m)
		return append(protowire.AppendVarint(data, uint64(len(body))+1), body...), err
	}
	data = protowire.AppendVarint(data, uint64(v.Len())+1)
	for key, elem := range v.Seq2() {
		if v.Kind() == reflect.Map {
			data = appendKey(data, key)
		}
		if data, err = appendValue(data, elem); err != nil {
			return nil, err
		}
	}
	return data, nil
}

func appendKey(data []byte, key reflect.Value) []byte {
	switch {
	case key.CanInt():
		return protowire.AppendVarint(data, protowire.EncodeZigZag(key.Int()))
	case key.CanUint():
		return protowire.AppendVarint(data, key.Uint())
	case key.Kind() == reflect.Bool:
		return protowire.AppendVarint(data, protowire.EncodeBool(key.Bool()))
	}
	return append(protowire.AppendVarint(data, uint64(key.Len())+1), key.String()...)
}

var errMalformed = errors.New("strawsproto: malformed data")

func (codec) Unmarshal(data []byte, v any) error {
	r := wireReader{data: data}
	r.value(reflect.ValueOf(v).Elem())
	if r.err == nil && len(r.data) > 0 {
		return errMalformed
	}
	return r.err
}

// wireReader consumes data until the first error.
type wireReader struct {
	data []byte
	err  error
}

func (r *wireReader) varint() uint64 {
	n, size := protowire.ConsumeVarint(r.data)
	if size < 0 {
		r.err = cmp.Or(r.err, errMalformed)
		return 0
	}
	r.data = r.data[size:]
	return n
}

// count reads the number of things that follow, each of a byte at least, or -1 for nil.
func (r *wireReader) count() int {
	n := r.varint()
	if n > uint64(len(r.data))+1 {
		r.err = cmp.Or(r.err, errMalformed)
		return -1
	}
	return int(n) - 1
}

func (r *wireReader) bytes(n int) (taken []byte) {
	taken = r.data[:n]
	r.data = r.data[n:]
	return taken
}

func (r *wireReader) value(v reflect.Value) {
	n := r.count()
	t := v.Type()
	switch {
	case n < 0 || r.err != nil:
		v.SetZero()
	case t.Kind() == reflect.Pointer:
		v.Set(reflect.New(t.Elem()))
		r.err = proto.UnmarshalOptions{AllowPartial: true}.Unmarshal(r.bytes(n), messageOf(v))
	case t.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(t, n, n))
		for i := 0; i < n && r.err == nil; i++ {
			r.value(v.Index(i))
		}
	default:
		v.Set(reflect.MakeMapWithSize(t, n))
		for i := 0; i < n && r.err == nil; i++ {
			key := reflect.New(t.Key()).Elem()
			elem := reflect.New(t.Elem()).Elem()
			r.key(key)
			r.value(elem)
			v.SetMapIndex(key, elem)
		}
	}
}

func (r *wireReader) key(key reflect.Value) {
	switch {
	case key.CanInt():
		key.SetInt(protowire.DecodeZigZag(r.varint()))
	case key.CanUint():
		key.SetUint(r.varint())
	case key.Kind() == reflect.Bool:
		key.SetBool(protowire.DecodeBool(r.varint()))
	default:
		key.SetString(string(r.bytes(max(r.count(), 0))))
	}
}
