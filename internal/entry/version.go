package entry

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"
)

// Version is the value of a generation or tag key. Entries are stamped with
// the ids that were current before their load, and die when one changes.
type Version struct {
	ID    uint64 // zero if the key holds no version
	Until Millis // when the key expires
}

const versionSize = 16

// Encode returns v as it is stored.
func (v Version) Encode() []byte {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, versionSize), v.ID)
	return binary.BigEndian.AppendUint64(b, uint64(v.Until))
}

// ParseVersion returns the version in b, or the zero Version.
func ParseVersion(b []byte) Version {
	if len(b) != versionSize {
		return Version{}
	}
	return Version{ID: binary.BigEndian.Uint64(b), Until: Millis(binary.BigEndian.Uint64(b[8:]))}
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
