package codec

import (
	"encoding/json"
	"reflect"
)

var jsonFormat = &format{tag: "json", marshalers: []marshaler{jsonMarshaler, textMarshaler}}

// CheckJSON returns why values of type t cannot round-trip, or nil.
func CheckJSON(t reflect.Type) error { return jsonFormat.plan(t).err }

// MarshalJSON encodes what ptr points to.
func MarshalJSON(ptr any) ([]byte, error) {
	if err := jsonFormat.checkValue(reflect.ValueOf(ptr), 0); err != nil {
		return nil, err
	}
	data, err := json.Marshal(ptr)
	if err == nil && jsonDepth(data) > MaxDepth {
		return nil, errTooDeep
	}
	return data, err
}

// UnmarshalJSON decodes data into what ptr points to. Package json has bounds
// of its own against hostile data.
func UnmarshalJSON(data []byte, ptr any) error {
	err := json.Unmarshal(data, ptr)
	if err == nil {
		jsonFormat.normalize(reflect.ValueOf(ptr).Elem())
	}
	return err
}

// jsonDepth returns the deepest nesting in valid JSON.
func jsonDepth(data []byte) (deepest int) {
	depth := 0
	quoted := false
	for i := 0; i < len(data); i++ {
		switch c := data[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '[' || c == '{':
			depth++
			deepest = max(deepest, depth)
		case c == ']' || c == '}':
			depth--
		}
	}
	return deepest
}
