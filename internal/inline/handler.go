package inline

import (
	"context"
	"sync/atomic"
)

// Remarks is a set of things that a handler has said of its response, other than in its headers.
type Remarks uint32

// The remarks.
const (
	Aged     Remarks = 1 << iota // straws.SetAges
	Shared                       // strawshttp.Shared
	Withheld                     // straws.DontStore or straws.DontShare
)

// Has reports whether one of these is in the set.
func (r Remarks) Has(these Remarks) bool { return r&these != 0 }

// Listener collects the remarks of one run of a handler, which may or may not be part of a load.
type Listener struct{ heard atomic.Uint32 }

type listenerKey struct{}

// In returns a context whose remarks go to l alone.
func (l *Listener) In(ctx context.Context) context.Context {
	return context.WithValue(ctx, listenerKey{}, l)
}

// Hear adds a remark.
func (l *Listener) Hear(remark Remarks) { l.heard.Or(uint32(remark)) }

// Heard returns the remarks so far.
func (l *Listener) Heard() Remarks { return Remarks(l.heard.Load()) }

// Say passes a remark to the listener of ctx, if it has one.
func Say(ctx context.Context, remark Remarks) {
	if l, ok := ctx.Value(listenerKey{}).(*Listener); ok {
		l.Hear(remark)
	}
}

// Count adds an event to the stats of a name. It takes a *straws.Client and a
// straws.EventKind, which this package cannot name. Package straws sets it.
var Count func(ctx context.Context, client any, name string, kind uint8)
