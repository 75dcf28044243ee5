package straws

import (
	"reflect"

	"github.com/drawstraws/straws/internal/codec"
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
func MsgpackCodec() Codec { return codec.Msgpack }

// ZonedCodec returns a codec like [MsgpackCodec] whose times keep their offset
// from UTC and its name, so that they print as they did. They come back in a
// [time.FixedZone]. It decodes more slowly.
func ZonedCodec() Codec { return codec.Zoned }

// JSONCodec returns a codec that follows encoding/json, json tags included,
// and returns times in UTC.
func JSONCodec() Codec { return codec.JSON }
