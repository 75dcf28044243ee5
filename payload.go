package straws

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"reflect"
	"sync"
	"sync/atomic"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// Codec turns values into bytes and back. Its methods are called concurrently.
//
// The v that they get is always a pointer to the cached type: a *Product for
// Cache[Product], and a **Product for Cache[*Product]. In Unmarshal it points to
// a zero value, so for a pointer type the codec has to allocate.
type Codec interface {
	// Name identifies the encoding. Clients whose codecs have different names
	// never read each other's values.
	Name() string
	Marshal(v any) ([]byte, error)
	// Unmarshal must neither change data nor leave v pointing into it.
	Unmarshal(data []byte, v any) error
}

// SchemaCodec is a [Codec] that knows better than a Go type's exported fields do
// which versions of the type can read each other's values.
type SchemaCodec interface {
	Codec
	// Schema describes the cached type t, or says why the codec cannot store it.
	// Processes share a value only if their descriptions are equal.
	Schema(t reflect.Type) (string, error)
}

// MsgpackCodec returns the default codec. It stores exported fields, ignores
// json tags, and returns times in UTC.
func MsgpackCodec() Codec { return msgpackCodec }

var msgpackCodec = &builtinCodec{"msgpack", codec.CheckMsgpack, codec.MarshalMsgpack, codec.UnmarshalMsgpack, codec.EncodeMsgpack}

// ZonedCodec returns a codec like [MsgpackCodec] whose times keep their offset
// from UTC and its name, so that they print as they did. They come back in a
// [time.FixedZone]. It decodes more slowly.
func ZonedCodec() Codec {
	return &builtinCodec{
		"msgpack-zoned", codec.CheckMsgpack,
		func(v any) ([]byte, error) { return codec.MarshalExact(v, true) },
		func(data []byte, v any) error { return codec.UnmarshalExact(data, v, true) },
		func(v any) (codec.Encoding, error) { return codec.EncodeExact(v, true) },
	}
}

// JSONCodec returns a codec that follows encoding/json, json tags included,
// and returns times in UTC.
func JSONCodec() Codec {
	return &builtinCodec{"json", codec.CheckJSON, codec.MarshalJSON, codec.UnmarshalJSON, codec.EncodeJSON}
}

type builtinCodec struct {
	name      string
	check     func(reflect.Type) error
	marshal   func(any) ([]byte, error)
	unmarshal func([]byte, any) error
	encode    func(any) (codec.Encoding, error) // marshal, with a look at what comes back
}

func (c *builtinCodec) Name() string                  { return c.name }
func (c *builtinCodec) Marshal(v any) ([]byte, error) { return c.marshal(v) }

func (c *builtinCodec) Unmarshal(data []byte, v any) (err error) {
	defer host.Catch("decoding", &err)
	return c.unmarshal(data, v)
}

// coder is what a client knows of one type under one codec.
type coder struct {
	pointer    reflect.Type // to the cached type
	shape      uint64       // its fingerprint
	lossLogged atomic.Bool
	outlinedAt sync.Map // the shape of an entry to the uptime at which its outline was last stored
}

type coderKey struct {
	pointer reflect.Type
	cdc     string
}

// coderFor returns the coder for the type that pointer points to, or why that
// cannot be cached. A nil codec means the client's.
func (c *Client) coderFor(pointer reflect.Type, cdc Codec) (*coder, error) {
	var key any = pointer
	if cdc != nil {
		key = coderKey{pointer, cdc.Name()}
	} else {
		cdc = c.cfg.Codec
	}
	if known, ok := c.coders.Load(key); ok {
		return known.(*coder), nil
	}
	t := pointer.Elem()
	var schema string
	var err error
	switch cdc := cdc.(type) {
	case SchemaCodec:
		schema, err = cdc.Schema(t)
	case *builtinCodec:
		schema = codec.Describe(t)
		err = cdc.check(t)
	default:
		schema = codec.Describe(t)
	}
	if err != nil {
		return nil, uncacheable(t, err)
	}
	known, _ := c.coders.LoadOrStore(key, &coder{pointer: pointer, shape: entry.Mix(entry.Hash(cdc.Name()), entry.Hash(schema))})
	return known.(*coder), nil
}

func (j *job) codec() Codec {
	if j.Codec != nil {
		return j.Codec
	}
	return j.client.cfg.Codec
}

func uncacheable(t reflect.Type, why error) error {
	return fmt.Errorf("straws: cannot cache %v: %w", t, why)
}

// encode returns v as bytes that are known to decode, so that a value nobody
// can read is never stored. It reports data that does not come back.
func encode[T any](ctx context.Context, j *job, v T) keyResult {
	enc, err := encodeWith(j.codec(), &v)
	if err == nil && enc.Lost != "" {
		err = j.reportLoss(ctx, enc.Lost)
	}
	if err != nil {
		return keyResult{err: uncacheable(reflect.TypeFor[T](), err)}
	}
	r := keyResult{kind: entry.KindValue, value: enc.Data, size: len(enc.Data)}
	if enc.Exact {
		r.flags |= entry.FlagExact
	}
	if j.Compress && j.client.checkSize(r.size) == nil {
		if packed := codec.Compress(r.value); packed != nil {
			r.value = packed
			r.flags = r.flags | entry.FlagCompressed
		}
	}
	return r
}

func encodeWith(cdc Codec, ptr any) (enc codec.Encoding, err error) {
	defer host.Catch("encoding", &err)
	if builtin, ok := cdc.(*builtinCodec); ok {
		return builtin.encode(ptr)
	}
	data, decoded, err := codec.RoundTrip(ptr, cdc.Marshal, cdc.Unmarshal)
	if err != nil {
		return enc, err
	}
	diff := codec.CompareCustom(ptr, decoded)
	// The bytes may be the value's own, or a buffer that the codec uses again.
	return codec.Encoding{Data: bytes.Clone(data), Lost: cmp.Or(diff.Changed, diff.Lost)}, nil
}

// reportLoss counts a value that loses the data at path, and logs the first of
// each type. It returns an error if such values are not to be cached.
func (j *job) reportLoss(ctx context.Context, path string) error {
	event := Event{Kind: EventDataLost, Err: fmt.Errorf("%s does not come back from the %s codec as it was", path, j.codec().Name())}
	j.meter.note(ctx, event)
	if j.client.cfg.StrictValues {
		return event.Err
	}
	if !j.coder.lossLogged.Swap(true) {
		j.meter.logNow(ctx, event, 0)
	}
	return nil
}

func decode[T any](j *job, e *entry.Entry) (*T, error) {
	v := new(T)
	return v, j.decodeInto(v, e)
}

// decodeInto takes a pointer to a zero value of the job's type.
func (j *job) decodeInto(v any, e *entry.Entry) (err error) {
	defer host.Catch("decoding", &err)
	unmarshal := func(data []byte) error {
		if e.Flags&entry.FlagExact != 0 {
			return codec.UnmarshalExact(data, v, false)
		}
		return j.codec().Unmarshal(data, v)
	}
	switch {
	case e.Flags&entry.FlagCompressed != 0:
		err = codec.Decompressed(e.Value, j.client.cfg.MaxValueBytes, unmarshal)
	case e.Flags&entry.FlagExact == 0 && j.codec() == Codec(msgpackCodec) && j.Local == 0: // a local copy is weighed by its own strings
		err = codec.BorrowMsgpack(e.Value, v, e.Footprint())
	default:
		err = unmarshal(e.Value)
	}
	return host.UsableError("the codec", err)
}

func (c *Client) checkSize(size int) error {
	if size > c.cfg.MaxValueBytes {
		return fmt.Errorf("%w: a value of %d bytes, where the limit is %d", ErrTooLarge, size, c.cfg.MaxValueBytes)
	}
	return nil
}
