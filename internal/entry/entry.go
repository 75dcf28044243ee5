// Package entry is the stored format and the rules that go with it: what an
// entry's header means to a reader, and how each step of the protocol changes
// it. Everything here is a pure function of its arguments.
package entry

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
)

// HeadSize is the length of a header, and of the head that writes are conditional on.
const HeadSize = 80

// HeadOf returns the head of a store value.
func HeadOf(value []byte) []byte { return value[:min(len(value), HeadSize)] }

// An entry is one store value: a header of HeadSize bytes, then a body. The
// body is the entry's tags and owner, if it has any, and the encoded value. All numbers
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

// Millis is a span of milliseconds, or an instant as the span since 1970 by
// the store's clock. Unlike nanoseconds, sums of these cannot overflow.
type Millis int64

// ToMillis rounds d toward zero.
func ToMillis(d time.Duration) Millis { return Millis(d / time.Millisecond) }

// Time returns the instant m, or the zero time if m is zero.
func (m Millis) Time() time.Time {
	if m == 0 {
		return time.Time{}
	}
	return time.UnixMilli(int64(m)).UTC()
}

// Duration returns the span m, or the longest that there is.
func (m Millis) Duration() time.Duration {
	return time.Duration(min(m, math.MaxInt64/Millis(time.Millisecond))) * time.Millisecond
}

// Kind is what an entry holds.
type Kind uint8

// The kinds of entry.
const (
	KindNone     Kind = iota // nothing yet: the entry only carries a ticket
	KindValue                // a value
	KindNotFound             // the fact that there is no value
)

// Flags are bits of a header. A release ignores those that it does not know.
type Flags uint8

// The flags.
const (
	flagTagged     Flags = 1 << iota // the body starts with tags, and perhaps an owner
	FlagOwnAges                      // the loader set the ages, so a reader's do not apply
	FlagMarked                       // MarkStale made it due
	FlagWaited                       // someone waits for the holder, which must send a hint when it is done
	FlagCrowded                      // until LeaseEnd, loads of this key go through its gate
	FlagExact                        // the value has more than its codec alone would keep
	FlagCompressed                   // the value is compressed
	FlagOwnStale                     // the loader set StaleIfError, which follows the tags in the body
)

// Header is the part of an entry that the protocol works on. Its zero value
// stands for no entry.
type Header struct {
	Kind     Kind
	Flags    Flags
	Failures uint8 // loads in a row that failed to replace the value
	bodySum  uint32

	Ticket uint64 // of the load under way; zero if there is none
	ID     uint64 // stays the same across refreshes, and names the side keys
	Shape  uint64 // fingerprint of the value's type and codec
	Stamp  uint64 // the generation and tag versions from before the load

	CreatedAt Millis
	DueAt     Millis // createdAt + MinAge
	NextCheck Millis // dueAt, until a draw pushes it
	ExpiresAt Millis // createdAt + MaxAge
	// LeaseEnd is when the ticket lapses, unless it is renewed. With no ticket, it
	// is until when others may still be busy with the key: see Voided.
	LeaseEnd Millis

	LoadTime time.Duration // to the microsecond, and 71 minutes at most; zero if the value is from a Set

	// StaleIfError is for FlagOwnStale. It is kept in the body, so ParseHeader leaves it zero.
	StaleIfError Millis
}

var errDamaged = errors.New("the entry is damaged, or is not in this format")

// Head encodes h for the entry at storeKey.
func (h *Header) Head(storeKey string) []byte {
	return h.appendTo(make([]byte, 0, HeadSize), storeKey)
}

func (h *Header) appendTo(b []byte, storeKey string) []byte {
	b = append(b, magic...)
	b = append(b, formatVersion, byte(h.Kind), byte(h.Flags), h.Failures)
	for _, n := range [...]uint64{h.Ticket, h.ID, h.Shape, h.Stamp} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	for _, m := range [...]Millis{h.CreatedAt, h.DueAt, h.NextCheck, h.ExpiresAt, h.LeaseEnd} {
		b = binary.BigEndian.AppendUint16(b, uint16(m>>32))
		b = binary.BigEndian.AppendUint32(b, uint32(m))
	}
	b = binary.BigEndian.AppendUint32(b, uint32(min(h.LoadTime.Microseconds(), math.MaxUint32)))
	b = binary.BigEndian.AppendUint32(b, h.bodySum)
	return binary.BigEndian.AppendUint32(b, headSum(b, storeKey))
}

// headSum covers the key too, so an entry is no good under another one.
func headSum(head []byte, storeKey string) uint32 {
	return uint32(xxhash.Sum64(head[:atHeadSum]) ^ xxhash.Sum64String(storeKey))
}

// ParseHeader checks and decodes the start of b. After an error it returns the zero Header.
func ParseHeader(storeKey string, b []byte) (Header, error) {
	if len(b) < HeadSize || string(b[:atVersion]) != magic || b[atVersion] != formatVersion {
		return Header{}, errDamaged
	}
	if Kind(b[atKind]) > KindNotFound || binary.BigEndian.Uint32(b[atHeadSum:]) != headSum(b, storeKey) {
		return Header{}, errDamaged
	}
	instant := func(at int) Millis { return Millis(binary.BigEndian.Uint64(b[at:]) >> 16) }
	return Header{
		Kind:      Kind(b[atKind]),
		Flags:     Flags(b[atFlags]),
		Failures:  b[atFailures],
		Ticket:    binary.BigEndian.Uint64(b[atTicket:]),
		ID:        binary.BigEndian.Uint64(b[atID:]),
		Shape:     binary.BigEndian.Uint64(b[atShape:]),
		Stamp:     binary.BigEndian.Uint64(b[atStamp:]),
		CreatedAt: instant(atCreatedAt),
		DueAt:     instant(atDueAt),
		NextCheck: instant(atNextCheck),
		ExpiresAt: instant(atExpiresAt),
		LeaseEnd:  instant(atLeaseEnd),
		LoadTime:  time.Duration(binary.BigEndian.Uint32(b[atLoadTime:])) * time.Microsecond,
		bodySum:   binary.BigEndian.Uint32(b[atBodySum:]),
	}, nil
}

// Entry is a header and its body.
type Entry struct {
	Header
	Tags  []string // sorted, without repeats
	Added []string // those of Tags that the loader added; the others were in Options
	Owner Owner
	Value []byte
}

// Declared returns the tags that came from Options. They pass to the next value.
func (e *Entry) Declared() []string { return Without(e.Tags, e.Added) }

// Footprint returns about how much memory e.Value keeps alive, as a part of the store value.
func (e *Entry) Footprint() int {
	size := HeadSize + cap(e.Value)
	for _, tag := range e.Tags {
		size += 1 + len(tag)
	}
	return size
}

// Encode returns e as it is stored at storeKey, and completes e's header.
func (e *Entry) Encode(storeKey string) []byte {
	b := make([]byte, HeadSize, HeadSize+len(e.Value)+16*len(e.Tags)+18)
	if len(e.Tags) > 0 || e.Owner != 0 {
		e.Flags |= flagTagged
		b = e.appendTags(b)
	}
	if e.Flags&FlagOwnStale != 0 {
		b = binary.BigEndian.AppendUint64(b, uint64(e.StaleIfError))
	}
	b = append(b, e.Value...)
	e.bodySum = uint32(xxhash.Sum64(b[HeadSize:]))
	e.appendTo(b[:0], storeKey)
	return b
}

func (e *Entry) appendTags(b []byte) []byte {
	b = appendCount(b, len(e.Tags), e.Owner != 0)
	for _, tag := range e.Tags {
		_, isAdded := slices.BinarySearch(e.Added, tag)
		b = append(appendCount(b, len(tag), isAdded), tag...)
	}
	if e.Owner != 0 {
		b = binary.BigEndian.AppendUint64(b, uint64(e.Owner))
	}
	return b
}

// appendCount appends a varint. One that is padded has a needless last byte of zero, which
// leaves the number as it is for a release that does not know what it says.
func appendCount(b []byte, n int, padded bool) []byte {
	b = binary.AppendUvarint(b, uint64(n))
	if padded {
		b[len(b)-1] |= 0x80
		b = append(b, 0)
	}
	return b
}

// Parse checks data and takes it apart. The value is a slice of data.
func Parse(storeKey string, data []byte) (Entry, error) {
	h, err := ParseHeader(storeKey, data)
	if err != nil || h.bodySum != uint32(xxhash.Sum64(data[HeadSize:])) {
		return Entry{}, errDamaged
	}
	e := Entry{Header: h, Value: data[HeadSize:]}
	if h.Flags&flagTagged != 0 && !e.takeTags() {
		return Entry{}, errDamaged
	}
	if h.Flags&FlagOwnStale != 0 {
		if len(e.Value) < 8 {
			return Entry{}, errDamaged
		}
		e.StaleIfError = min(Millis(binary.BigEndian.Uint64(e.Value)), Unlimited)
		e.Value = e.Value[8:]
	}
	return e, nil
}

// takeTags moves the tags and the owner from the start of e.Value to their fields.
func (e *Entry) takeTags() bool {
	var padded bool
	number := func() (int, bool) { // of things that must fit in the rest
		n, size := binary.Uvarint(e.Value)
		padded = size > 1 && e.Value[size-1] == 0
		e.Value = e.Value[max(size, 0):]
		return int(n), size > 0 && n <= uint64(len(e.Value))
	}
	count, ok := number()
	owned := padded
	start := e.Value
	for i := 0; ok && i < count; i++ {
		var size int
		if size, ok = number(); ok {
			e.Value = e.Value[size:]
		}
	}
	if ok && count > 0 { // all the tags are parts of one string
		text := string(start[:len(start)-len(e.Value)])
		e.Value = start
		e.Tags = make([]string, count)
		for i := range e.Tags {
			size, _ := number()
			e.Tags[i] = text[len(start)-len(e.Value):][:size]
			e.Value = e.Value[size:]
			ok = ok && (i == 0 || e.Tags[i-1] < e.Tags[i])
			if padded {
				e.Added = append(slices.Grow(e.Added, count-i), e.Tags[i])
			}
		}
	}
	if ok = ok && (!owned || len(e.Value) >= 8); ok && owned {
		e.Owner = Owner(binary.BigEndian.Uint64(e.Value))
		e.Value = e.Value[8:]
	}
	return ok
}
