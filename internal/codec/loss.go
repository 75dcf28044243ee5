package codec

import (
	"fmt"
	"slices"
	"strings"
)

// loss says which part of a value would not come back, and what can be done about that. Its
// path has the names of fields, and nothing of the value: no index, and no map key.
type loss struct {
	steps []string // to the part, from the inside out
	why   error
}

func lose(format string, args ...any) *loss { return &loss{why: fmt.Errorf(format, args...)} }

// in returns l, which may be nil, as it is seen from one step further out.
func (l *loss) in(step string) *loss {
	if l != nil {
		l.steps = append(l.steps, step)
	}
	return l
}

// inField is in for a field. It builds no string unless there is a loss.
func (l *loss) inField(f *field) *loss {
	if l == nil {
		return nil
	}
	return l.in("." + f.name)
}

// path is such as "shop.Product.Offers[].Price".
func (l *loss) path() string {
	const most = 24
	steps := slices.Clone(l.steps)
	slices.Reverse(steps)
	if len(steps) > most {
		steps = append(steps[:most], "...")
	}
	return strings.Join(steps, "")
}

func (l *loss) Error() string { return l.path() + " " + l.why.Error() }
func (l *loss) Unwrap() error { return l.why }

// leaveItOut is the remedy for a field that callers can do without.
const leaveItOut = `tag its field msgpack:"-" if callers can do without it`

func tooDeep() *loss { return lose("is nested deeper than %d levels: flatten it", MaxDepth) }

func tooVast() *loss {
	return lose("holds the same parts so often that it is too large to store: cache each part once")
}

func cyclic() *loss { return lose("is part of a cycle: link by ids, or " + leaveItOut) }
