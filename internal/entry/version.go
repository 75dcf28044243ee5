package entry

import (
	"encoding/binary"
	"math/bits"

	"github.com/cespare/xxhash/v2"
)

// Version is the value of a generation or tag key. Entries are stamped with
// the ids that were current before their load, and die when one changes.
type Version struct {
	ID    uint64 // zero if the key holds no version
	Until Millis // the key expires no earlier than this
	// MarkedAt is when the tag was last marked stale, or zero.
	MarkedAt Millis
}

// A version is its id and a second word. That is Until, unless markedBit is set.
// Then it holds MarkedAt in 42 bits, and the span from there to Until as a
// floating-point number. To a release that knows no marks it is a distant Until.
const (
	versionSize  = 16
	markedBit    = 1 << 62
	mantissaBits = 15
	spanBits     = mantissaBits + 5
)

// Encode returns v as it is stored.
func (v Version) Encode() []byte {
	word := uint64(v.Until)
	if v.MarkedAt != 0 {
		span := uint64(max(v.Until-v.MarkedAt, 0))
		shift := max(bits.Len64(span)-mantissaBits, 0)
		word = markedBit | uint64(v.MarkedAt)<<spanBits | uint64(min(shift, 31))<<mantissaBits | span>>shift
	}
	b := binary.BigEndian.AppendUint64(make([]byte, 0, versionSize), v.ID)
	return binary.BigEndian.AppendUint64(b, word)
}

// ParseVersion returns the version in b, or the zero Version.
func ParseVersion(b []byte) Version {
	if len(b) != versionSize {
		return Version{}
	}
	id := binary.BigEndian.Uint64(b)
	word := binary.BigEndian.Uint64(b[8:])
	if word&markedBit == 0 {
		return Version{ID: id, Until: Millis(word)}
	}
	markedAt := Millis(word &^ markedBit >> spanBits)
	span := word & (1<<mantissaBits - 1) << (word >> mantissaBits & 31)
	return Version{ID: id, Until: markedAt + Millis(span), MarkedAt: markedAt}
}

// Predates reports whether h's load may have begun before a tag was marked stale,
// with some allowance for the clocks.
func (h *Header) Predates(markedAt, now Millis) bool {
	const allowance = 10
	marked := markedAt != 0 && markedAt <= now+ClockSlack // a later one is from a wrong clock
	return marked && h.Kind != KindNone && h.CreatedAt-ToMillis(h.LoadTime) <= markedAt+allowance
}

// Mix hashes two numbers into one. A zero spreads: it stands for something
// missing, and no entry carries it.
func Mix(a, b uint64) uint64 {
	if a == 0 || b == 0 {
		return 0
	}
	var both [16]byte
	binary.BigEndian.PutUint64(both[:], a)
	binary.BigEndian.PutUint64(both[8:], b)
	return max(xxhash.Sum64(both[:]), 1)
}

// Hash returns a hash of text other than zero.
func Hash(text string) uint64 { return max(xxhash.Sum64String(text), 1) }
