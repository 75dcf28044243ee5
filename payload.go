package straws

import (
	"reflect"

	"github.com/drawstraws/straws/internal/codec"
)

// Codec turns values into bytes and back. Its methods are called concurrently. Each value
// is decoded and compared before it is stored, and one that does not come back is not cached.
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

// SchemaCodec is a [Codec] that knows better than a Go type's fields do
// which versions of the type can read each other's values.
type SchemaCodec interface {
	Codec
	// Schema describes the cached type t, or says why the codec cannot store it.
	// Processes share a value only if their descriptions are equal.
	Schema(t reflect.Type) (string, error)
}

// MsgpackCodec returns the default codec, which is exact. It keeps unexported fields, the zones
// of times, the types in interfaces and pointers that are shared. It does not follow functions,
// channels or unexported pointers. It ignores json tags, and leaves out a field tagged msgpack:"-".
func MsgpackCodec() Codec { return codec.Msgpack{} }

// JSONCodec returns a codec that follows encoding/json, json tags included.
func JSONCodec() Codec { return codec.JSON{} }
