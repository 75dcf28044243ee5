package codec

import (
	"bytes"
	"slices"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// layout says what follows a msgpack code.
type layout struct {
	lengthBytes uint8 // size of the length field, if there is one
	fixed       uint8 // bytes that follow in any case
	perUnit     uint8 // items per unit of length; zero if the length is in bytes
}

// layouts covers the codes from 0xc0 to 0xdf.
var layouts = [32]layout{
	0x04: {1, 0, 0}, 0x05: {2, 0, 0}, 0x06: {4, 0, 0}, // bin
	0x07: {1, 1, 0}, 0x08: {2, 1, 0}, 0x09: {4, 1, 0}, // ext
	0x0a: {0, 4, 0}, 0x0b: {0, 8, 0}, // float
	0x0c: {0, 1, 0}, 0x0d: {0, 2, 0}, 0x0e: {0, 4, 0}, 0x0f: {0, 8, 0}, // uint
	0x10: {0, 1, 0}, 0x11: {0, 2, 0}, 0x12: {0, 4, 0}, 0x13: {0, 8, 0}, // int
	0x14: {0, 2, 0}, 0x15: {0, 3, 0}, 0x16: {0, 5, 0}, 0x17: {0, 9, 0}, 0x18: {0, 17, 0}, // fixext
	0x19: {1, 0, 0}, 0x1a: {2, 0, 0}, 0x1b: {4, 0, 0}, // str
	0x1c: {2, 0, 1}, 0x1d: {4, 0, 1}, // array
	0x1e: {2, 0, 2}, 0x1f: {4, 0, 2}, // map
}

// scan returns the end of the first msgpack value in data. It checks that all
// that the value declares is there, and that it is no deeper than MaxDepth.
//
// Where the decoder expects a map and finds an extension, it reads the
// extension's payload as a map. Traps lists the payloads that would pass for one
// and do not stand up to the same checks.
func scan(data []byte) (end int, traps []int, err error) { return scanFrom(data, 0, MaxDepth) }

func scanFrom(data []byte, at, maxDepth int) (end int, traps []int, err error) {
	outer := make([]uint64, 0, 16) // items still owed to each enclosing container
	owed := uint64(1)
	for {
		for owed == 0 {
			if len(outer) == 0 {
				return at, traps, nil
			}
			owed = outer[len(outer)-1]
			outer = outer[:len(outer)-1]
		}
		if at >= len(data) {
			return 0, nil, errMalformed
		}
		code := data[at]
		at++
		owed--

		var l layout
		var length uint64
		switch {
		case code <= 0x7f || code >= 0xe0:
			continue
		case code <= 0x8f:
			l.perUnit = 2
			length = uint64(code & 0x0f)
		case code <= 0x9f:
			l.perUnit = 1
			length = uint64(code & 0x0f)
		case code <= 0xbf:
			length = uint64(code & 0x1f)
		default:
			l = layouts[code-0xc0]
			if len(data)-at < int(l.lengthBytes) {
				return 0, nil, errMalformed
			}
			for range l.lengthBytes {
				length = length<<8 | uint64(data[at])
				at++
			}
		}
		if l.perUnit > 0 {
			if len(outer) >= maxDepth {
				return 0, nil, errTooDeep
			}
			outer = append(outer, owed)
			owed = length * uint64(l.perUnit)
			continue
		}
		size := length + uint64(l.fixed)
		if size > uint64(len(data)-at) {
			return 0, nil, errMalformed
		}
		if msgpcode.IsExt(code) {
			if size < 2 {
				return 0, nil, errMalformed
			}
			if first := data[at+1]; isMap(first) || first == msgpcode.Nil {
				traps = append(traps, trapsIn(data[:at+int(size)], at+1, maxDepth-len(outer)-1)...)
			}
		}
		at += int(size)
	}
}

// trapsIn returns the traps in the payload that is data from start on.
func trapsIn(data []byte, start, maxDepth int) (traps []int) {
	for at := start; at < len(data); {
		end, inner, err := scanFrom(data, at, maxDepth)
		if err != nil {
			return []int{start}
		}
		at = end
		traps = append(traps, inner...)
	}
	return traps
}

func isMap(code byte) bool {
	return msgpcode.IsFixedMap(code) || code == msgpcode.Map16 || code == msgpcode.Map32
}

// reader feeds the decoder, and refuses to hand it a trap as a code. An honest
// payload is read in one piece, through Read.
type reader struct {
	bytes.Reader
	traps []int
}

func (r *reader) ReadByte() (byte, error) {
	if len(r.traps) > 0 {
		if _, trapped := slices.BinarySearch(r.traps, int(r.Size())-r.Len()); trapped {
			return 0, errMalformed
		}
	}
	return r.Reader.ReadByte()
}
