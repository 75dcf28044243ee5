package entry

import (
	"bytes"
	"time"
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

	WhenFull bool // a store that is out of memory is to take it all the same
}

// Leaves returns the head that w leaves behind if its condition holds.
func (w *Write) Leaves() []byte {
	if w.Op == Patch && len(w.Value) == 0 {
		return w.IfHead
	}
	return HeadOf(w.Value)
}

// Left reports whether head is what w leaves behind.
func (w *Write) Left(head []byte) bool { return bytes.Equal(head, w.Leaves()) }
