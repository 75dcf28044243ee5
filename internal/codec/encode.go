package codec

import (
	"cmp"
	"fmt"
	"reflect"

	"github.com/drawstraws/straws/internal/host"
)

// Encoding is a value as bytes that are known to decode.
type Encoding struct {
	Data  []byte
	Exact bool   // it is for UnmarshalExact
	Lost  string // the path of the first data that does not come back, if any
}

// RoundTrip encodes what ptr points to, decodes that, and returns the bytes and
// the result. It turns a panic into an error.
func RoundTrip(ptr any, marshal func(any) ([]byte, error), unmarshal func([]byte, any) error) (data []byte, decoded any, err error) {
	defer host.Catch("the codec", &err)
	if data, err = marshal(ptr); err == nil {
		decoded = reflect.New(reflect.TypeOf(ptr).Elem()).Interface()
		err = unmarshal(data, decoded)
	}
	return data, decoded, host.UsableError("the codec", err)
}

// EncodeMsgpack encodes what ptr points to as the msgpack package does, which every
// release can read. If that fails or changes the value, it uses the exact encoding.
func EncodeMsgpack(ptr any) (Encoding, error) {
	// A nil embedded pointer is sure to change, and is not even tried: the package
	// would start a goroutine for it that never ends, which fails a test under synctest.
	if !msgpackFormat.plan(reflect.TypeOf(ptr)).embedsPointer || !encodeExact(ptr, false).nilEmbedded {
		if data, decoded, err := RoundTrip(ptr, MarshalMsgpack, UnmarshalMsgpack); err == nil {
			if diff := CompareMsgpack(ptr, decoded, false); diff.Changed == "" {
				return Encoding{Data: data, Lost: diff.Lost}, nil
			}
		}
	}
	enc, err := EncodeExact(ptr, false)
	enc.Exact = true
	return enc, err
}

// EncodeExact encodes what ptr points to with MarshalExact.
func EncodeExact(ptr any, zoned bool) (Encoding, error) {
	data, decoded, err := RoundTrip(ptr,
		func(ptr any) ([]byte, error) { return MarshalExact(ptr, zoned) },
		func(data []byte, ptr any) error { return UnmarshalExact(data, ptr, zoned) })
	if err != nil {
		return Encoding{}, err
	}
	diff := CompareMsgpack(ptr, decoded, true)
	return Encoding{Data: data, Lost: cmp.Or(diff.Changed, diff.Lost)}, nil
}

// EncodeJSON encodes what ptr points to with MarshalJSON.
func EncodeJSON(ptr any) (Encoding, error) {
	half := jsonFormat.plan(reflect.TypeOf(ptr)).half
	data, decoded, err := RoundTrip(ptr, MarshalJSON, UnmarshalJSON)
	if err != nil && half != nil {
		return Encoding{}, fmt.Errorf("%w (%w)", half, err)
	} else if err != nil {
		return Encoding{}, err
	}
	diff := CompareJSON(ptr, decoded)
	if diff.Changed != "" && half != nil {
		return Encoding{}, fmt.Errorf("%w (%s comes back changed)", half, diff.Changed)
	}
	return Encoding{Data: data, Lost: cmp.Or(diff.Changed, diff.Lost)}, nil
}
