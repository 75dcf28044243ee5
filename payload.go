package straws

import (
	"encoding/binary"
	"errors"
	"math"
	"time"

	"github.com/cespare/xxhash/v2"
)

// An entry is one store value: a header of HeadSize bytes, then a body. The
// body is the entry's tags, if it has any, and the encoded value. All numbers
// are big-endian; docs/format.md has the table.
const (
	magic         = "\xc1S" // no msgpack value or UTF-8 text starts like this
	formatVersion = 1

	atVersion   = 2
	atKind      = 3
	atFlags     = 4
	atFailures  = 5
	atTicket    = 6
	atID        = 14
	atShape     = 22
	atStamp     = 30
	atCreatedAt = 38
	atDueAt     = 44
	atNextCheck = 50
	atExpiresAt = 56
	atLeaseEnd  = 62
	atLoadTime  = 68
	atBodySum   = 72
	atHeadSum   = 76
)

// millis is a span of milliseconds, or an instant as the span since 1970 by
// the store's clock. Unlike nanoseconds, sums of these cannot overflow.
type millis int64

func toMillis(d time.Duration) millis { return millis(d / time.Millisecond) }

func (m millis) duration() time.Duration {
	return time.Duration(min(m, math.MaxInt64/millis(time.Millisecond))) * time.Millisecond
}

// kind is what an entry holds.
type kind uint8

const (
	kindNone     kind = iota // nothing yet: the entry only carries a ticket
	kindValue                // a value
	kindNotFound             // the fact that there is no value
)

type flags uint8

const (
	flagTagged  flags = 1 << iota // the body starts with tags
	flagOwnAges                   // the loader set the ages, so a reader's do not apply
	flagMarked                    // MarkStale made it due
)

// header is the part of an entry that the protocol works on. Its zero value
// stands for no entry.
type header struct {
	kind     kind
	flags    flags
	failures uint8 // refreshes in a row that failed

	ticket uint64 // of the load under way; zero if there is none
	id     uint64 // stays the same across refreshes, and names the side keys
	shape  uint64 // fingerprint of the value's type and codec
	stamp  uint64 // the generation and tag versions from before the load

	createdAt millis
	dueAt     millis // createdAt + MinAge
	nextCheck millis // dueAt, until a draw pushes it
	expiresAt millis // createdAt + MaxAge
	leaseEnd  millis // when the ticket lapses, unless it is renewed

	loadTime time.Duration // to the microsecond, and 71 minutes at most
	bodySum  uint32
}

var errDamaged = errors.New("the entry is damaged, or is not in this format")

// head encodes h for the entry at storeKey.
func (h *header) head(storeKey string) []byte {
	return h.appendTo(make([]byte, 0, HeadSize), storeKey)
}

func (h *header) appendTo(b []byte, storeKey string) []byte {
	b = append(b, magic...)
	b = append(b, formatVersion, byte(h.kind), byte(h.flags), h.failures)
	for _, n := range [...]uint64{h.ticket, h.id, h.shape, h.stamp} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	for _, m := range [...]millis{h.createdAt, h.dueAt, h.nextCheck, h.expiresAt, h.leaseEnd} {
		b = binary.BigEndian.AppendUint16(b, uint16(m>>32))
		b = binary.BigEndian.AppendUint32(b, uint32(m))
	}
	b = binary.BigEndian.AppendUint32(b, uint32(min(h.loadTime.Microseconds(), math.MaxUint32)))
	b = binary.BigEndian.AppendUint32(b, h.bodySum)
	return binary.BigEndian.AppendUint32(b, headSum(b, storeKey))
}

// headSum covers the key too, so an entry is no good under another one.
func headSum(head []byte, storeKey string) uint32 {
	return uint32(xxhash.Sum64(head[:atHeadSum]) ^ xxhash.Sum64String(storeKey))
}

func parseHeader(storeKey string, b []byte) (header, error) {
	if len(b) < HeadSize || string(b[:atVersion]) != magic || b[atVersion] != formatVersion ||
		kind(b[atKind]) > kindNotFound || binary.BigEndian.Uint32(b[atHeadSum:]) != headSum(b, storeKey) {
		return header{}, errDamaged
	}
	instant := func(at int) millis { return millis(binary.BigEndian.Uint64(b[at:]) >> 16) }
	return header{
		kind:      kind(b[atKind]),
		flags:     flags(b[atFlags]),
		failures:  b[atFailures],
		ticket:    binary.BigEndian.Uint64(b[atTicket:]),
		id:        binary.BigEndian.Uint64(b[atID:]),
		shape:     binary.BigEndian.Uint64(b[atShape:]),
		stamp:     binary.BigEndian.Uint64(b[atStamp:]),
		createdAt: instant(atCreatedAt),
		dueAt:     instant(atDueAt),
		nextCheck: instant(atNextCheck),
		expiresAt: instant(atExpiresAt),
		leaseEnd:  instant(atLeaseEnd),
		loadTime:  time.Duration(binary.BigEndian.Uint32(b[atLoadTime:])) * time.Microsecond,
		bodySum:   binary.BigEndian.Uint32(b[atBodySum:]),
	}, nil
}

// entry is a header and its body.
type entry struct {
	header
	tags  []string // sorted, without repeats
	value []byte
}

// encode returns e as it is stored at storeKey, and completes e's header.
func (e *entry) encode(storeKey string) []byte {
	b := make([]byte, HeadSize, HeadSize+len(e.value)+16*len(e.tags))
	if len(e.tags) > 0 {
		e.flags |= flagTagged
		b = binary.AppendUvarint(b, uint64(len(e.tags)))
		for _, tag := range e.tags {
			b = append(binary.AppendUvarint(b, uint64(len(tag))), tag...)
		}
	}
	b = append(b, e.value...)
	e.bodySum = uint32(xxhash.Sum64(b[HeadSize:]))
	e.appendTo(b[:0], storeKey)
	return b
}

// parseEntry checks data and takes it apart. The value is a slice of data.
func parseEntry(storeKey string, data []byte) (entry, error) {
	h, err := parseHeader(storeKey, data)
	if err != nil || h.bodySum != uint32(xxhash.Sum64(data[HeadSize:])) {
		return entry{}, errDamaged
	}
	e := entry{header: h, value: data[HeadSize:]}
	if h.flags&flagTagged == 0 {
		return e, nil
	}
	number := func() (int, bool) { // of things that must fit in the rest
		n, size := binary.Uvarint(e.value)
		e.value = e.value[max(size, 0):]
		return int(n), size > 0 && n <= uint64(len(e.value))
	}
	count, ok := number()
	for ; ok && count > 0; count-- {
		var size int
		if size, ok = number(); ok {
			tag := string(e.value[:size])
			ok = len(e.tags) == 0 || e.tags[len(e.tags)-1] < tag
			e.tags, e.value = append(e.tags, tag), e.value[size:]
		}
	}
	if !ok {
		return entry{}, errDamaged
	}
	return e, nil
}

// version is the value of a generation or tag key. Entries are stamped with
// the ids that were current before their load, and die when one changes.
type version struct {
	id    uint64 // zero if the key holds no version
	until millis // when the key expires
}

const versionSize = 16

func (v version) encode() []byte {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, versionSize), v.id)
	return binary.BigEndian.AppendUint64(b, uint64(v.until))
}

func parseVersion(b []byte) version {
	if len(b) != versionSize {
		return version{}
	}
	return version{id: binary.BigEndian.Uint64(b), until: millis(binary.BigEndian.Uint64(b[8:]))}
}

// mix hashes two numbers into one. A zero spreads: it stands for something
// missing, and no entry carries it.
func mix(a, b uint64) uint64 {
	if a == 0 || b == 0 {
		return 0
	}
	var both [16]byte
	binary.BigEndian.PutUint64(both[:], a)
	binary.BigEndian.PutUint64(both[8:], b)
	return max(xxhash.Sum64(both[:]), 1)
}

func hash(text string) uint64 { return max(xxhash.Sum64String(text), 1) }
