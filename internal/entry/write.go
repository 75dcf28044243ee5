package entry

import (
	"bytes"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
)

// Op is what a Write does. The values are those of straws.Op.
type Op uint8

// The operations.
const (
	Put Op = iota
	Patch
	Remove
)

// Write is one change to a store key, on the condition that it has the head
// IfHead. Package straws documents the fields, on its own Write.
type Write struct {
	Op     Op
	Key    string
	Value  []byte
	TTL    time.Duration
	IfHead []byte
	Force  bool
	Hint   string
}

// Leaves returns the head that w leaves behind if its condition holds.
func (w *Write) Leaves() []byte {
	if w.Op == Patch && len(w.Value) == 0 {
		return w.IfHead
	}
	return HeadOf(w.Value)
}

// maxGuessed is the longest body that Whole returns. Sending a longer one would cost more than it saves.
const maxGuessed = 4 << 10

// Whole returns the store value that starts with head, or nil if there is no telling.
// Next is what is about to be written there. A short head is the whole value. The body
// of an entry is a guess, which its checksum has to confirm: a ticket has none, or the
// owner and the tags that its result is declared with, and a refresh often brings the same body again.
func Whole(storeKey string, head, next []byte) []byte {
	if len(head) < HeadSize {
		return head
	}
	h, err := ParseHeader(storeKey, head)
	if err != nil || len(head) > HeadSize {
		return nil
	}
	body := next[len(HeadOf(next)):]
	if e := (Entry{Value: body}); h.Kind == KindNone {
		body = nil
		if h.Flags&flagTagged != 0 && e.takeTags() {
			body = (&Entry{Tags: e.Declared(), Owner: e.Owner}).appendTags(nil)
		}
	}
	if len(body) > maxGuessed || h.bodySum != uint32(xxhash.Sum64(body)) {
		return nil
	}
	return append(slices.Clip(head), body...)
}

// Left reports whether head is what w leaves behind.
func (w *Write) Left(head []byte) bool { return bytes.Equal(head, w.Leaves()) }
