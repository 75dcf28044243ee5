package codec

import (
	"errors"
	"math"
	"time"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

var errMalformed = errors.New("malformed msgpack")

// wire reads the simple values of MessagePack. Decoding is most of the CPU time of a hit, and the
// msgpack package takes several times as long over these. After an error it reads zeros.
type wire struct {
	data []byte
	at   int   // how much of it has been read
	err  error // the first
	// items is how many more elements may be declared. Each needs a byte of its own, so
	// no nest of lengths can ask for memory that the data does not back.
	items int
}

func newWire(data []byte) wire { return wire{data: data, items: len(data)} }

func (w *wire) fail(err error) {
	if w.err == nil {
		w.err = err
	}
	w.at = len(w.data)
}

func (w *wire) check(err error) {
	if err != nil {
		w.fail(err)
	}
}

// expect fails unless ok, and reports whether all is well so far.
func (w *wire) expect(ok bool) bool {
	if !ok {
		w.fail(errMalformed)
	}
	return w.err == nil
}

// finish returns the first error, which may be that data is left.
func (w *wire) finish() error {
	w.expect(w.at == len(w.data))
	return w.err
}

func (w *wire) rest() []byte { return w.data[w.at:] }

// peek returns the next code, or at the end the one that MessagePack never uses.
func (w *wire) peek() byte {
	if w.at >= len(w.data) {
		return 0xc1
	}
	return w.data[w.at]
}

// take returns the next n bytes, as a slice of the data.
func (w *wire) take(n uint64) []byte {
	if n > uint64(len(w.data)-w.at) {
		w.fail(errMalformed)
		return nil
	}
	w.at += int(n)
	return w.data[w.at-int(n) : w.at]
}

// skips reports whether code is next, and then reads it.
func (w *wire) skips(code byte) bool {
	next := w.peek() == code
	if next {
		w.at++
	}
	return next
}

// code is peek, and reads the code. No reader takes the one that comes at the end.
func (w *wire) code() byte {
	code := w.peek()
	w.at = min(w.at+1, len(w.data))
	return code
}

// number reads a big-endian number of this size.
func (w *wire) number(size uint64) (n uint64) {
	for _, b := range w.take(size) {
		n = n<<8 | uint64(b)
	}
	return n
}

func isArray(code byte) bool {
	return msgpcode.IsFixedArray(code) || code == msgpcode.Array16 || code == msgpcode.Array32
}

func (w *wire) arrayLen() int { return w.count(msgpcode.FixedArrayLow, msgpcode.Array16) }
func (w *wire) mapLen() int   { return w.count(msgpcode.FixedMapLow, msgpcode.Map16) }

func (w *wire) count(fixed, long byte) int {
	var n uint64
	switch code := w.code(); {
	case code&0xf0 == fixed:
		n = uint64(code & 0x0f)
	case w.expect(code == long || code == long+1):
		n = w.number(2 << (code - long))
	}
	if !w.expect(n <= uint64(w.items)) {
		return 0
	}
	w.items -= int(n)
	return int(n)
}

// array reads the start of an array that must have n elements, and reports whether all is well so far.
func (w *wire) array(n int) bool { return w.expect(w.arrayLen() == n) }

// signed reports whether the next value is an array that starts with s and n more elements, and then reads that start.
func (w *wire) signed(s sign, n int) bool {
	start := [...]byte{msgpcode.FixedArrayLow + byte(1+n), msgpcode.FixExt1, signExtension, byte(s)}
	found := len(w.rest()) >= len(start) && [4]byte(w.rest()) == start
	if found {
		w.at += len(start)
	}
	return found
}

// text returns the contents of a string, as a slice of the data.
func (w *wire) text() []byte {
	switch code := w.code(); {
	case msgpcode.IsFixedString(code):
		return w.take(uint64(code & msgpcode.FixedStrMask))
	case w.expect(msgpcode.IsString(code)):
		return w.take(w.number(1 << (code - msgpcode.Str8)))
	}
	return nil
}

// bytes is text for a string of bytes.
func (w *wire) bytes() []byte {
	if code := w.code(); w.expect(msgpcode.IsBin(code)) {
		return w.take(w.number(1 << (code - msgpcode.Bin8)))
	}
	return nil
}

func isInteger(code byte) bool {
	return msgpcode.IsFixedNum(code) || code >= msgpcode.Uint8 && code <= msgpcode.Int64
}

// integer returns the bits of a signed or an unsigned number.
func (w *wire) integer() uint64 {
	switch code := w.code(); {
	case msgpcode.IsFixedNum(code):
		return uint64(int8(code))
	case code >= msgpcode.Uint8 && code <= msgpcode.Uint64:
		return w.number(1 << (code - msgpcode.Uint8))
	case w.expect(isInteger(code)):
		size := uint64(1) << (code - msgpcode.Int8)
		return uint64(int64(w.number(size)<<(64-8*size)) >> (64 - 8*size))
	}
	return 0
}

func (w *wire) float() float64 {
	if w.skips(msgpcode.Float) {
		return float64(math.Float32frombits(uint32(w.number(4))))
	}
	w.expect(w.skips(msgpcode.Double))
	return math.Float64frombits(w.number(8))
}

func (w *wire) bool() bool {
	code := w.code()
	w.expect(code == msgpcode.True || code == msgpcode.False)
	return code == msgpcode.True
}

// instant reads the three forms of MessagePack's timestamp, and returns it in UTC.
func (w *wire) instant() time.Time {
	const timestamp = 0xff
	var seconds, nanos uint64
	switch code := w.code(); {
	case code == msgpcode.FixExt4 && w.skips(timestamp):
		seconds = w.number(4)
	case code == msgpcode.FixExt8 && w.skips(timestamp):
		both := w.number(8)
		nanos = both >> 34
		seconds = both & (1<<34 - 1)
	case w.expect(code == msgpcode.Ext8 && w.skips(12) && w.skips(timestamp)):
		nanos = w.number(4)
		seconds = w.number(8)
	}
	return time.Unix(int64(seconds), int64(nanos)).UTC()
}
