package codec

import (
	"bytes"
	"encoding"
	"encoding/json"
	"reflect"
	"slices"

	"github.com/vmihailenco/msgpack/v5"
)

// marshaler is the two interfaces by which a type encodes and decodes itself.
type marshaler struct{ encoder, decoder reflect.Type }

func marshalerOf[E, D any]() marshaler { return marshaler{reflect.TypeFor[E](), reflect.TypeFor[D]()} }

var (
	binaryMarshaler = marshalerOf[encoding.BinaryMarshaler, encoding.BinaryUnmarshaler]()
	textMarshaler   = marshalerOf[encoding.TextMarshaler, encoding.TextUnmarshaler]()
	jsonMarshaler   = marshalerOf[json.Marshaler, json.Unmarshaler]()
	streamMarshaler = marshalerOf[msgpack.CustomEncoder, msgpack.CustomDecoder]()
)

// encode has what ptr points to encode itself by this very method, whatever others it has.
func (m marshaler) encode(ptr any) ([]byte, error) {
	switch m {
	case jsonMarshaler:
		return json.Marshal(ptr) // it is the package's first choice, and gets its spaces removed
	case streamMarshaler:
		var buf bytes.Buffer
		err := ptr.(msgpack.CustomEncoder).EncodeMsgpack(msgpack.NewEncoder(&buf))
		return buf.Bytes(), err
	}
	return methodOf(ptr, m.encoder).(func() ([]byte, error))()
}

func (m marshaler) decode(data []byte, ptr any) error {
	if m == streamMarshaler {
		return ptr.(msgpack.CustomDecoder).DecodeMsgpack(msgpack.NewDecoder(bytes.NewReader(data)))
	}
	return methodOf(ptr, m.decoder).(func([]byte) error)(bytes.Clone(data))
}

func methodOf(ptr any, iface reflect.Type) any {
	return reflect.ValueOf(ptr).MethodByName(iface.Method(0).Name).Interface()
}

// own returns the first marshaler of which t has both halves.
func (f *format) own(t reflect.Type) marshaler {
	ptr := reflect.PointerTo(t)
	return f.first(func(m marshaler) bool { return ptr.Implements(m.encoder) && ptr.Implements(m.decoder) })
}

// marshaler returns the first way in which t encodes itself, even if it cannot decode that.
func (f *format) marshaler(t reflect.Type) marshaler {
	return f.first(func(m marshaler) bool { return reflect.PointerTo(t).Implements(m.encoder) })
}

func (f *format) first(suits func(marshaler) bool) marshaler {
	if i := slices.IndexFunc(f.marshalers, suits); i >= 0 {
		return f.marshalers[i]
	}
	return marshaler{}
}

func (f *format) registered(t reflect.Type) bool {
	if f.tag != "msgpack" || t.PkgPath() == "" {
		return false
	}
	return f.marshaler(t).encoder == nil && inRegistry(t)
}

// partial reports whether a half of t's own marshaler is that of an embedded field
// and leaves other fields out. A custom codec may use any of t's marshalers.
func (f *format) partial(t reflect.Type, own marshaler) bool {
	return slices.ContainsFunc(f.marshalers, func(m marshaler) bool {
		if m != own && f.tag != "" {
			return false
		}
		return MethodHides(t, m.encoder.Method(0).Name) || MethodHides(t, m.decoder.Method(0).Name)
	})
}

// mixed reports whether t has methods to encode and to decode, and the format's
// package may choose others than the halves of own. The packages choose each by
// itself, and by whether they have a pointer. Without one, json does without the method.
func (f *format) mixed(t reflect.Type, own marshaler) bool {
	if own.encoder == nil {
		decodes := f.first(func(m marshaler) bool { return reflect.PointerTo(t).Implements(m.decoder) })
		return decodes.decoder != nil && f.marshaler(t).encoder != nil
	}
	for _, receiver := range []reflect.Type{t, reflect.PointerTo(t)} {
		encodes := f.first(func(m marshaler) bool { return receiver.Implements(m.encoder) })
		decodes := f.first(func(m marshaler) bool { return receiver.Implements(m.decoder) })
		otherEncoder := encodes != own && (encodes.encoder != nil || f.tag == "json")
		otherDecoder := decodes != own && decodes.decoder != nil
		if otherEncoder || otherDecoder {
			return true
		}
	}
	return false
}

// byMethods returns the bytes that v's own pair of methods makes of it, and a
// pointer to the value that they make of those.
func (f *format) byMethods(v reflect.Value) (data []byte, decoded any, err error) {
	own := f.plan(v.Type()).own
	if data, decoded, err = RoundTrip(pointerTo(v).Interface(), own.encode, own.decode); err == nil {
		f.normalize(reflect.ValueOf(decoded).Elem())
	}
	return data, decoded, err
}

// sameByMethods reports whether after is before, as far as their type's own pair
// of methods keeps that.
func (f *format) sameByMethods(before, after reflect.Value) bool {
	if deeplyEqual(before, after) {
		return true
	}
	data, want, err := f.byMethods(before)
	if err != nil || deeplyEqual(reflect.ValueOf(want).Elem(), after) {
		return err == nil
	}
	again, _, _ := f.byMethods(after) // one number may have many forms in memory
	return again != nil && bytes.Equal(data, again)
}

// hiddenData returns the name of a field of v that holds data, and that the named
// method leaves out because it is that of an embedded field. It is empty if there is none.
func (f *format) hiddenData(v reflect.Value, method string) string {
	for _, field := range hiddenFields(v.Type(), method) {
		if part, err := v.FieldByIndexErr(field.Index); err == nil && field.Tag.Get(f.tag) != "-" && holdsData(field, part) {
			return field.Name
		}
	}
	return ""
}

// passesForZero reports whether v holds data, but has an IsZero from an embedded
// field that says otherwise.
func (f *format) passesForZero(v reflect.Value) bool {
	if v.Kind() != reflect.Struct || v.Type() == timeType {
		return false
	}
	zeroer, ok := pointerTo(v).Interface().(interface{ IsZero() bool })
	return ok && f.hiddenData(v, "IsZero") != "" && zeroer.IsZero()
}
