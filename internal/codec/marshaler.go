package codec

import (
	"encoding"
	"encoding/json"
	"fmt"
	"net"
	"net/url"
	"reflect"
	"runtime"
	"slices"

	"github.com/vmihailenco/msgpack/v5"
)

// marshaler is a way for a type to encode and decode itself.
type marshaler struct {
	name             string // of the method that encodes; part of the format
	encoder, decoder reflect.Type
	marshal          func(ptr any) ([]byte, error)
	unmarshal        func(data []byte, ptr any) error
	// method looks the encoding method up. With a name that is not a constant, the
	// linker would keep every exported method of the user's program.
	method func(reflect.Type) (reflect.Method, bool)
}

func newMarshaler[E, D any](
	name string, marshal func(E) ([]byte, error), unmarshal func(D, []byte) error, method func(reflect.Type) (reflect.Method, bool),
) *marshaler {
	return &marshaler{
		name: name, encoder: reflect.TypeFor[E](), decoder: reflect.TypeFor[D](), method: method,
		marshal: func(ptr any) ([]byte, error) { return marshal(ptr.(E)) },
		unmarshal: func(data []byte, ptr any) error {
			if decoder, ok := ptr.(D); ok {
				return unmarshal(decoder, data)
			}
			return fmt.Errorf("%T is no %v", ptr, reflect.TypeFor[D]())
		},
	}
}

// These two are those of encoding/gob, which is not worth linking for them.
type (
	gobEncoder interface{ GobEncode() ([]byte, error) }
	gobDecoder interface{ GobDecode([]byte) error }
)

var (
	byStream = newMarshaler("EncodeMsgpack",
		func(e msgpack.CustomEncoder) ([]byte, error) { return msgpack.Marshal(e) },
		func(d msgpack.CustomDecoder, data []byte) error { return unmarshalByPackage(data, d) },
		func(t reflect.Type) (reflect.Method, bool) { return t.MethodByName("EncodeMsgpack") })
	byMsgpack = newMarshaler("MarshalMsgpack", msgpack.Marshaler.MarshalMsgpack,
		func(d msgpack.Unmarshaler, data []byte) error { return unmarshalByPackage(data, d) },
		func(t reflect.Type) (reflect.Method, bool) { return t.MethodByName("MarshalMsgpack") })
	byBinary = newMarshaler("MarshalBinary", encoding.BinaryMarshaler.MarshalBinary, encoding.BinaryUnmarshaler.UnmarshalBinary,
		func(t reflect.Type) (reflect.Method, bool) { return t.MethodByName("MarshalBinary") })
	byGob = newMarshaler("GobEncode", gobEncoder.GobEncode, gobDecoder.GobDecode,
		func(t reflect.Type) (reflect.Method, bool) { return t.MethodByName("GobEncode") })
	byText = newMarshaler("MarshalText", encoding.TextMarshaler.MarshalText, encoding.TextUnmarshaler.UnmarshalText,
		func(t reflect.Type) (reflect.Method, bool) { return t.MethodByName("MarshalText") })
	byJSON = newMarshaler("MarshalJSON", json.Marshaler.MarshalJSON, json.Unmarshaler.UnmarshalJSON,
		func(t reflect.Type) (reflect.Method, bool) { return t.MethodByName("MarshalJSON") })

	byRegistry = &marshaler{name: "registered msgpack encoder", marshal: msgpack.Marshal, unmarshal: unmarshalByPackage}

	// marshalers is in the order of preference. Those that are meant for storage come first: the
	// text of a big.Float has fewer digits than the number.
	marshalers = []*marshaler{byStream, byMsgpack, byBinary, byGob, byText, byJSON}

	// The marshalers of these types change everyday values, and hide nothing.
	betterWithout = []reflect.Type{reflect.TypeFor[net.IP](), reflect.TypeFor[url.URL]()}
)

// marshalerOf returns plan.own.
func marshalerOf(p *plan) *marshaler {
	mayHaveMethods := p.Type.PkgPath() != "" && p.form != formInterface
	if !mayHaveMethods || p.Type == timeType || slices.Contains(betterWithout, p.Type) {
		return nil
	}
	var half *marshaler
	for _, m := range marshalers {
		switch {
		case !m.declaredBy(p.Type):
		case m == byJSON && !p.opaque(): // JSON is for the clients of an API, and leaves out what is not theirs
		case reflect.PointerTo(p.Type).Implements(m.decoder):
			return m
		case half == nil && p.opaque():
			half = m
		}
	}
	// Other types are stored exactly without the msgpack package, which dies of a struct that embeds itself.
	embeds := slices.ContainsFunc(p.fields, func(f field) bool { return p.Type.Field(f.index).Anonymous })
	if half == nil && (p.form == formHandle || p.opaque() && !embeds) && inRegistry(p.Type) {
		return byRegistry
	}
	// Half a marshaler fails every value. It may be all that such a type wants to be seen of it.
	return half
}

// DeclaresMarshalText reports whether t has a MarshalText that is not that of an embedded field.
func DeclaresMarshalText(t reflect.Type) bool { return byText.declaredBy(t) }

// declaredBy reports whether t or its pointer has the encoding method, and not from an embedded
// field. Package reflect does not say, but a promoted method is a wrapper that the compiler wrote.
func (m *marshaler) declaredBy(t reflect.Type) bool {
	if t.Name() == "" || !reflect.PointerTo(t).Implements(m.encoder) {
		return false
	}
	if t.Kind() != reflect.Struct || !slices.ContainsFunc(slices.Collect(t.Fields()), func(f reflect.StructField) bool { return f.Anonymous }) {
		return true
	}
	method, byValue := m.method(t)
	if !byValue {
		method, _ = m.method(reflect.PointerTo(t))
	}
	// Its first instructions may be those of a function that it has inlined.
	entry := method.Func.Pointer()
	for pc := entry; ; pc++ {
		switch frame, _ := runtime.CallersFrames([]uintptr{pc + 1}).Next(); {
		case frame.Entry != entry:
			return false
		case frame.Func != nil:
			return frame.File != "<autogenerated>"
		}
	}
}
