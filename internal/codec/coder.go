package codec

import (
	"bytes"
	"cmp"
	"fmt"
	"reflect"
	"sync"
	"sync/atomic"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// Marshaler is a straws.Codec.
type Marshaler interface {
	Name() string
	Marshal(v any) ([]byte, error)
	Unmarshal(data []byte, v any) error
}

// Builtin is a codec of the library's own, which knows what it cannot keep.
type Builtin struct {
	name      string
	check     func(reflect.Type) error
	marshal   func(any) ([]byte, error)
	unmarshal func([]byte, any) error
	encode    func(any) (Encoding, error) // marshal, with a look at what comes back
}

// The codecs of package straws. Their names are part of the format.
var (
	Msgpack = &Builtin{"msgpack", CheckMsgpack, MarshalMsgpack, UnmarshalMsgpack, EncodeMsgpack}
	JSON    = &Builtin{"json", CheckJSON, MarshalJSON, UnmarshalJSON, EncodeJSON}
	Zoned   = &Builtin{
		"msgpack-zoned", CheckMsgpack,
		func(v any) ([]byte, error) { return MarshalExact(v, true) },
		func(data []byte, v any) error { return UnmarshalExact(data, v, true) },
		func(v any) (Encoding, error) { return EncodeExact(v, true) },
	}
)

// Name implements Marshaler.
func (b *Builtin) Name() string { return b.name }

// Marshal implements Marshaler.
func (b *Builtin) Marshal(v any) ([]byte, error) { return b.marshal(v) }

// Unmarshal implements Marshaler.
func (b *Builtin) Unmarshal(data []byte, v any) (err error) {
	defer host.Catch("decoding", &err)
	return b.unmarshal(data, v)
}

// Coders is the types that one client has met. It is safe for concurrent use.
type Coders struct {
	fallback Marshaler // for the calls that name none
	maxBytes int
	types    sync.Map // a pointer type under the fallback, or else a typeAndCodec, to *Type
}

type typeAndCodec struct {
	pointer reflect.Type
	codec   string
}

// NewCoders returns the coders of a client whose values may have maxBytes, encoded.
func NewCoders(fallback Marshaler, maxBytes int) *Coders {
	return &Coders{fallback: fallback, maxBytes: maxBytes}
}

// Type is what a client knows of one cached type under one codec.
type Type struct {
	Pointer reflect.Type // to the cached type
	Shape   uint64       // its fingerprint
	// LossLogged says that the log has told of a value of it that lost data.
	LossLogged atomic.Bool
}

// Coder turns the values of one type into the bodies of entries, and back.
type Coder struct {
	*Type
	Codec    Marshaler
	maxBytes int
}

// For returns the coder of the type that pointer points to, or why that cannot be
// cached. A nil codec means the client's.
func (cs *Coders) For(pointer reflect.Type, codec Marshaler) (Coder, error) {
	c := Coder{Codec: cs.fallback, maxBytes: cs.maxBytes}
	var key any = pointer
	if codec != nil {
		c.Codec = codec
		key = typeAndCodec{pointer, codec.Name()}
	}
	known, ok := cs.types.Load(key)
	if !ok {
		schema, err := schemaOf(pointer.Elem(), c.Codec)
		if err != nil {
			return c, Uncacheable(pointer.Elem(), err)
		}
		known, _ = cs.types.LoadOrStore(key, &Type{Pointer: pointer, Shape: entry.Mix(entry.Hash(c.Codec.Name()), entry.Hash(schema))})
	}
	c.Type = known.(*Type)
	return c, nil
}

func schemaOf(t reflect.Type, codec Marshaler) (string, error) {
	switch codec := codec.(type) {
	case interface {
		Schema(reflect.Type) (string, error)
	}:
		return codec.Schema(t)
	case *Builtin:
		return Describe(t), codec.check(t)
	}
	return Describe(t), nil
}

// Uncacheable returns the error for a value of type t that cannot be stored.
func Uncacheable(t reflect.Type, why error) error {
	return fmt.Errorf("straws: cannot cache %v: %w", t, why)
}

// Body is a value as an entry holds it.
type Body struct {
	Data  []byte
	Flags entry.Flags // of the encoding
	// Lost is the path of the first data that does not come back, or "".
	Lost string
	// TooLarge is why it may not be stored. It can still be decoded.
	TooLarge error
}

// Encode returns what ptr points to as bytes that are known to decode, so that a value
// nobody can read is never stored.
func (c Coder) Encode(ptr any, compress bool) (Body, error) {
	enc, err := c.roundTrip(ptr)
	if err != nil {
		return Body{}, Uncacheable(c.Pointer.Elem(), err)
	}
	b := Body{Data: enc.Data, Lost: enc.Lost}
	if enc.Exact {
		b.Flags |= entry.FlagExact
	}
	if len(b.Data) > c.maxBytes {
		b.TooLarge = fmt.Errorf("%w: a value of %d bytes, where the limit is %d", entry.ErrTooLarge, len(b.Data), c.maxBytes)
	} else if compress {
		if packed := Compress(b.Data); packed != nil {
			b.Data = packed
			b.Flags |= entry.FlagCompressed
		}
	}
	return b, nil
}

func (c Coder) roundTrip(ptr any) (enc Encoding, err error) {
	defer host.Catch("encoding", &err)
	if builtin, ok := c.Codec.(*Builtin); ok {
		return builtin.encode(ptr)
	}
	data, decoded, err := RoundTrip(ptr, c.Codec.Marshal, c.Codec.Unmarshal)
	if err != nil {
		return enc, err
	}
	diff := CompareCustom(ptr, decoded)
	// The bytes may be the value's own, or a buffer that the codec uses again.
	return Encoding{Data: bytes.Clone(data), Lost: cmp.Or(diff.Changed, diff.Lost)}, nil
}

// Decode returns a pointer to e's value. For "not found" that is nil, but still has its type.
// With borrow, the value's strings may point into e, and so keep more memory than their own.
func (c Coder) Decode(e *entry.Entry, borrow bool) (ptr any, err error) {
	if e.Kind == entry.KindNotFound {
		return reflect.Zero(c.Pointer).Interface(), nil
	}
	defer host.Catch("decoding", &err)
	ptr = reflect.New(c.Pointer.Elem()).Interface()
	exact := e.Flags&entry.FlagExact != 0
	unmarshal := func(data []byte) error {
		if exact {
			return UnmarshalExact(data, ptr, false)
		}
		return c.Codec.Unmarshal(data, ptr)
	}
	switch {
	case e.Flags&entry.FlagCompressed != 0:
		err = Decompressed(e.Value, c.maxBytes, unmarshal)
	case borrow && !exact && c.Codec == Marshaler(Msgpack):
		err = BorrowMsgpack(e.Value, ptr, e.Footprint())
	default:
		err = unmarshal(e.Value)
	}
	return ptr, host.UsableError("the codec", err)
}

// Outline returns the field names that an entry with these flags does without, or nil.
func (c Coder) Outline(flags entry.Flags) *Outline {
	builtin, ok := c.Codec.(*Builtin)
	if !ok || builtin == JSON {
		return nil
	}
	return OutlineOf(c.Pointer, flags&entry.FlagExact != 0 || builtin != Msgpack)
}
