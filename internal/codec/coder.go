package codec

import (
	"fmt"
	"reflect"
	"sync"
	"sync/atomic"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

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
	Shapes  entry.Shapes
	// LossLogged says that the log has told of a value of it that would not come back.
	LossLogged atomic.Bool
	plan       *plan
}

// Coder turns the values of one type into the bodies of entries, and back.
type Coder struct {
	*Type
	Codec    Marshaler
	maxBytes int
}

// schemaCodec is a straws.SchemaCodec.
type schemaCodec interface {
	Schema(reflect.Type) (string, error)
}

// NameOf returns the name of a codec. Nil means the client's.
func (cs *Coders) NameOf(codec Marshaler) string {
	if codec == nil {
		return cs.fallback.Name()
	}
	return codec.Name()
}

// For returns the coder of the type that pointer points to, or why the codec refuses that.
// A nil codec means the client's.
func (cs *Coders) For(pointer reflect.Type, codec Marshaler) (Coder, error) {
	c := Coder{Codec: cs.fallback, maxBytes: cs.maxBytes}
	var key any = pointer
	if codec != nil {
		c.Codec = codec
		key = typeAndCodec{pointer, codec.Name()}
	}
	known, ok := cs.types.Load(key)
	if !ok {
		p := planOf(pointer.Elem())
		shapes, err := shapesOf(p, c.Codec)
		if err != nil {
			return c, uncacheable(p, err)
		}
		known, _ = cs.types.LoadOrStore(key, &Type{Pointer: pointer, Shapes: shapes, plan: p})
	}
	c.Type = known.(*Type)
	return c, nil
}

func shapesOf(p *plan, codec Marshaler) (shapes entry.Shapes, err error) {
	schema := describe(p, false)
	released := releasedSchema(p.Type)
	if own, ok := codec.(schemaCodec); ok {
		schema, err = own.Schema(p.Type)
		released = schema
	}
	shapes.Current = entry.Mix(entry.Hash(codec.Name()), entry.Hash("exact "+schema))
	shapes.Released = releasedShape(codec.Name(), released)
	shapes.ReleasedZoned = shapes.Released
	if _, isDefault := codec.(Msgpack); isDefault {
		shapes.ReleasedZoned = releasedShape(releasedZoned, released)
	}
	return shapes, err
}

func uncacheable(p *plan, why error) error {
	return fmt.Errorf("straws: cannot cache %v: %w", p.Type, why)
}

// Body is a value as an entry holds it.
type Body struct {
	Data  []byte
	Flags entry.Flags // of the encoding
	// TooLarge is why it may not be stored. It can still be decoded.
	TooLarge error
}

// Encode returns what ptr points to as bytes that give an equal value back. If there are
// none, its error names the first part that would not come back, and the remedy.
func (c Coder) Encode(ptr any, compress bool) (Body, error) {
	b, l := c.encode(reflect.ValueOf(ptr).Elem())
	switch {
	case l != nil:
		return Body{}, uncacheable(c.plan, l.in(c.plan.Type.String()))
	case len(b.Data) > c.maxBytes:
		b.TooLarge = fmt.Errorf("%w: a value of %d bytes, where the limit is %d", entry.ErrTooLarge, len(b.Data), c.maxBytes)
	case compress:
		if packed := Compress(b.Data); packed != nil {
			b.Data = packed
			b.Flags |= entry.FlagCompressed
		}
	}
	return b, nil
}

func (c Coder) encode(v reflect.Value) (b Body, l *loss) {
	var panicked error
	defer func() {
		if panicked != nil {
			l = lose("could not be checked: %w", panicked)
		}
	}()
	defer host.Catch("a method", &panicked)

	if _, isDefault := c.Codec.(Msgpack); isDefault {
		b.Data, l = encode(v, c.plan)
		return b, l
	}
	t := trialOfCodec(c.Codec)
	r, l := t.run(v, c.plan)
	if l != nil || len(r.rezoned) == 0 {
		return Body{Data: r.data}, l
	}
	e := newEncoder()
	l = e.zones(r)
	return Body{Data: e.buf.Bytes(), Flags: entry.FlagExact}, l
}

// Decode returns a pointer to e's value. For "not found" that is nil, but still has its type.
// With borrow, the value's strings may point into e or lie together, and so keep more memory than their own.
func (c Coder) Decode(e *entry.Entry, borrow bool) (_ any, err error) {
	if e.Kind == entry.KindNotFound {
		return reflect.Zero(c.Pointer).Interface(), nil
	}
	defer host.Catch("decoding", &err)
	ptr := reflect.New(c.plan.Type)
	switch {
	case e.Flags&entry.FlagCompressed != 0:
		err = Decompressed(e.Value, c.maxBytes, func(data []byte) error { return c.decode(data, &e.Header, ptr.Elem(), never) })
	case borrow:
		// A string that is most of the entry keeps alive at most twice its length, and 128 bytes.
		err = c.decode(e.Value, &e.Header, ptr.Elem(), max((e.Footprint()-127)/2, 1))
	default:
		err = c.decode(e.Value, &e.Header, ptr.Elem(), never)
	}
	return ptr.Interface(), host.UsableError("the codec", err)
}

func (c Coder) decode(data []byte, h *entry.Header, v reflect.Value, borrowsFrom int) error {
	exact := h.Flags&entry.FlagExact != 0
	_, isDefault := c.Codec.(Msgpack)
	switch {
	case !isDefault && exact:
		t, err := unwrap(data)
		if err == nil {
			err = c.Codec.Unmarshal(t.data, v.Addr().Interface())
		}
		rezone(v, c.plan, t.rezoned)
		return err
	case !isDefault:
		return c.Codec.Unmarshal(data, v.Addr().Interface())
	case h.Has(c.Shapes.Current):
		return decode(data, v, c.plan, borrowsFrom)
	case h.Has(c.Shapes.ReleasedZoned):
		return decodeReleasedExact(data, v, true)
	case exact:
		return decodeReleasedExact(data, v, false)
	}
	return decodeReleased(data, v)
}

// unwrap takes apart the body of another codec's entry that has entry.FlagExact.
func unwrap(body []byte) (tried, error) {
	d := decoder{wire: newWire(body)}
	d.expect(d.signed(signZones, 2))
	t := d.zones()
	return t, d.finish()
}

// Bare returns the bytes that a codec has made, given the body of an entry with these flags.
func Bare(body []byte, flags entry.Flags) []byte {
	if t, err := unwrap(body); err == nil && flags&entry.FlagExact != 0 {
		return t.data
	}
	return body
}

// Outline returns the field names that the type's entries do without, or nil.
func (c Coder) Outline() *Outline {
	if _, isDefault := c.Codec.(Msgpack); !isDefault {
		return nil
	}
	return outlineOf(c.plan)
}
