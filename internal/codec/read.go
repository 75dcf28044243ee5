package codec

import (
	"bytes"
	"encoding/binary"
	"math"
	"reflect"
	"slices"
	"time"
	"unsafe"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// These read the simple values of msgpack, for both of this package's own decoders.
// Those that take a borrowing are steps.

// number reads the big-endian number of this size that follows a code.
func number(data []byte, size int) (n uint64, rest []byte, ok bool) {
	if len(data) <= size {
		return 0, nil, false
	}
	for _, b := range data[1 : 1+size] {
		n = n<<8 | uint64(b)
	}
	return n, data[1+size:], true
}

// length reads a count of things that must fit in the rest.
func length(data []byte, size int) (n int, rest []byte, ok bool) {
	count, rest, ok := number(data, size)
	return int(count), rest, ok && count <= uint64(len(rest))
}

func arrayLength(data []byte) (n int, rest []byte, ok bool) {
	switch code := data[0]; {
	case msgpcode.IsFixedArray(code):
		return int(code & msgpcode.FixedArrayMask), data[1:], true
	case code == msgpcode.Array16 || code == msgpcode.Array32:
		return length(data, 2<<(code-msgpcode.Array16))
	}
	return 0, nil, false
}

func mapLength(data []byte) (n int, rest []byte, ok bool) {
	switch code := data[0]; {
	case msgpcode.IsFixedMap(code):
		return int(code & msgpcode.FixedMapMask), data[1:], true
	case code == msgpcode.Map16 || code == msgpcode.Map32:
		return length(data, 2<<(code-msgpcode.Map16))
	}
	return 0, nil, false
}

// stringBytes returns the contents of a string, as a slice of data.
func stringBytes(data []byte) (contents, rest []byte, ok bool) {
	var n int
	switch {
	case len(data) == 0:
	case msgpcode.IsFixedString(data[0]):
		n = int(data[0] & msgpcode.FixedStrMask)
		rest = data[1:]
		ok = n <= len(rest)
	case msgpcode.IsString(data[0]):
		n, rest, ok = length(data, 1<<(data[0]-msgpcode.Str8))
	}
	if !ok {
		return nil, nil, false
	}
	return rest[:n], rest[n:], true
}

func readString(data []byte, v reflect.Value, from borrowing) ([]byte, bool) {
	contents, rest, ok := stringBytes(data)
	if len(contents) >= int(from) {
		v.SetString(unsafe.String(&contents[0], len(contents)))
	} else {
		v.SetString(string(contents))
	}
	return rest, ok
}

func readBytes(data []byte, v reflect.Value, _ borrowing) ([]byte, bool) {
	if data[0] == msgpcode.Nil {
		return data[1:], true
	}
	if !msgpcode.IsBin(data[0]) {
		return nil, false
	}
	n, rest, ok := length(data, 1<<(data[0]-msgpcode.Bin8))
	if !ok {
		return nil, false
	}
	v.SetBytes(bytes.Clone(rest[:n]))
	return rest[n:], true
}

func readScalar(data []byte, v reflect.Value) ([]byte, bool) {
	switch {
	case v.CanInt() || v.CanUint():
		return readInteger(data, v, never)
	case v.CanFloat():
		return readFloat(data, v, never)
	case v.Kind() == reflect.Bool:
		return readBool(data, v, never)
	case v.Kind() == reflect.String:
		return readString(data, v, never)
	}
	return nil, false
}

func readInteger(data []byte, v reflect.Value, _ borrowing) (rest []byte, ok bool) {
	var n uint64
	switch code := data[0]; {
	case msgpcode.IsFixedNum(code):
		n = uint64(int8(code))
		rest = data[1:]
		ok = true
	case code >= msgpcode.Uint8 && code <= msgpcode.Uint64:
		n, rest, ok = number(data, 1<<(code-msgpcode.Uint8))
	case code >= msgpcode.Int8 && code <= msgpcode.Int64:
		size := 1 << (code - msgpcode.Int8)
		n, rest, ok = number(data, size)
		n = uint64(int64(n<<(64-8*size)) >> (64 - 8*size))
	}
	if v.CanInt() {
		v.SetInt(int64(n))
	} else {
		v.SetUint(n)
	}
	return rest, ok
}

func readFloat(data []byte, v reflect.Value, _ borrowing) ([]byte, bool) {
	if v.Kind() == reflect.Float32 {
		word, rest, ok := number(data, 4)
		v.SetFloat(float64(math.Float32frombits(uint32(word))))
		return rest, ok && data[0] == msgpcode.Float
	}
	word, rest, ok := number(data, 8)
	v.SetFloat(math.Float64frombits(word))
	return rest, ok && data[0] == msgpcode.Double
}

func readBool(data []byte, v reflect.Value, _ borrowing) ([]byte, bool) {
	v.SetBool(data[0] == msgpcode.True)
	return data[1:], data[0] == msgpcode.True || data[0] == msgpcode.False
}

// readTime reads the three forms of msgpack's timestamp extension.
func readTime(data []byte, v reflect.Value, _ borrowing) (rest []byte, ok bool) {
	var seconds, nanos uint64
	switch form := func(size int, start ...byte) bool { return len(data) >= size && slices.Equal(data[:len(start)], start) }; {
	case form(6, msgpcode.FixExt4, 0xff):
		seconds = uint64(binary.BigEndian.Uint32(data[2:]))
		rest = data[6:]
	case form(10, msgpcode.FixExt8, 0xff):
		both := binary.BigEndian.Uint64(data[2:])
		nanos = both >> 34
		seconds = both & (1<<34 - 1)
		rest = data[10:]
	case form(15, msgpcode.Ext8, 12, 0xff):
		nanos = uint64(binary.BigEndian.Uint32(data[3:]))
		seconds = binary.BigEndian.Uint64(data[7:])
		rest = data[15:]
	default:
		return nil, false
	}
	*v.Addr().Interface().(*time.Time) = time.Unix(int64(seconds), int64(nanos)).UTC()
	return rest, true
}
