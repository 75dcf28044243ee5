package codec

import (
	"bytes"
	"fmt"
	"sync"

	"github.com/klauspost/compress/s2"
)

// leastCompressed is the size below which compression is not worth a reader's time.
const leastCompressed = 1024

// Compress returns data in the S2 block format, or nil if that does not pay.
func Compress(data []byte) []byte {
	if len(data) < leastCompressed || s2.MaxEncodedLen(len(data)) < 0 {
		return nil
	}
	packed := s2.EncodeBetter(nil, data)
	if len(packed) > len(data)/8*7 {
		return nil
	}
	// A value is read far more often than it is written, so one that is neither
	// small enough yet nor huge gets the slow encoder. Both decode as fast.
	if len(packed) > len(data)/4 && len(data) <= 1<<20 {
		packed = s2.EncodeBest(packed[:0], data)
	}
	return bytes.Clone(packed) // without the spare room
}

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// Decompressed calls use with what Compress was given, which use must not keep.
// It refuses more than maxBytes before it allocates anything.
func Decompressed(packed []byte, maxBytes int, use func([]byte) error) error {
	size, err := s2.DecodedLen(packed)
	if err != nil {
		return err
	}
	if size > maxBytes {
		return fmt.Errorf("a compressed value claims %d bytes, where the limit is %d", size, maxBytes)
	}
	buffer := buffers.Get().(*[]byte)
	if size <= 1<<20 {
		defer buffers.Put(buffer)
	}
	data, err := s2.Decode((*buffer)[:cap(*buffer)], packed)
	if err != nil {
		return err
	}
	*buffer = data
	return use(data)
}
