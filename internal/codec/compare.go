package codec

import (
	"bytes"
	"math"
	"reflect"
	"time"
)

// comparer walks two values side by side. As it is, it finds any difference that a caller
// could, but for addresses and a time's monotonic reading. Each field makes it allow more.
type comparer struct {
	// onTime, if set, is told of each time that has kept its instant, in place of a look at its zone.
	onTime func(at time.Time, keptItsZone bool)
	// leftOut is the fields that may come back zero.
	leftOut func(*field) bool
	// trustsEqual reports whether a type's own Equal method decides for it.
	trustsEqual func(*plan) bool
	// knowsMessages passes over protobuf messages, and ignoresFlags over booleans.
	knowsMessages, ignoresFlags bool
	// ignoresNil makes a nil slice or map equal an empty one.
	ignoresNil bool

	// These two make it allow less. With hides, a field that is left out must come back zero.
	// Unshared reports whether a is one of several pointers to one place, and b is not.
	hides    bool
	unshared func(a, b reflect.Value, p *plan) bool

	seen  map[[2]span]bool
	depth int
}

// run returns the first difference between two values that have addresses, or nil.
func (c *comparer) run(a, b reflect.Value, p *plan) *loss {
	c.seen = nil
	return c.values(a, b, p, c.ignoresNil)
}

func changedIf(differs bool) *loss {
	if differs {
		return lose("comes back changed")
	}
	return nil
}

// values compares a and b. With loosely, a nil slice or map equals an empty one: no caller sees
// which of the two a big.Int or a protobuf message has inside.
func (c *comparer) values(a, b reflect.Value, p *plan, loosely bool) *loss {
	if p.form == formTime {
		return c.times(*timeIn(a), *timeIn(b))
	}
	if c.trustsEqual != nil && c.trustsEqual(p) {
		if equal := equalMethod(p.Type); equal != nil {
			return culprit(a, b, equal)
		}
	}
	switch p.form {
	case formBool:
		return changedIf(a.Bool() != b.Bool() && !c.ignoresFlags)
	case formFloat:
		return changedIf(!sameFloat(a.Float(), b.Float()))
	case formComplex:
		return changedIf(!sameFloat(real(a.Complex()), real(b.Complex())) || !sameFloat(imag(a.Complex()), imag(b.Complex())))
	case formInt, formUint, formString:
		return changedIf(!a.Equal(b))
	case formLocation:
		return changedIf(a.IsNil() != b.IsNil() || a.Interface().(*time.Location).String() != b.Interface().(*time.Location).String())
	case formHandle:
		if p.Type.Kind() == reflect.Func {
			return changedIf(a.Pointer() != b.Pointer())
		}
		return changedIf(!a.Equal(b))
	case formStruct:
		return c.fields(a, b, p, loosely)
	case formArray:
		return c.elements(a, b, p, loosely)
	default:
		return c.references(a, b, p, loosely)
	}
}

// hasManyForms reports whether only p's own Equal can tell that two of its values are one, as for decimals.
func hasManyForms(p *plan) bool { return p.own != nil && p.opaque() }

func anyZone(time.Time, bool) {}

func sameFloat(a, b float64) bool { return a == b || math.IsNaN(a) && math.IsNaN(b) }

func (c *comparer) times(a, b time.Time) *loss {
	switch {
	case !a.Round(0).Equal(b):
		return changedIf(true)
	case c.onTime != nil:
		c.onTime(a.Round(0), zoneOf(a) == zoneOf(b))
	case zoneOf(a) != zoneOf(b):
		return lose("comes back in another zone")
	}
	return nil
}

func (c *comparer) fields(a, b reflect.Value, p *plan, loosely bool) *loss {
	if p.message && c.knowsMessages {
		return nil
	}
	for i := range p.fields {
		f := &p.fields[i]
		if c.leftOut != nil && c.leftOut(f) {
			if f.of(b).IsZero() {
				continue
			} else if c.hides {
				return lose(`is tagged msgpack:"-", and yet comes back`).inField(f)
			}
		}
		insides := p.message || p.Type.PkgPath() == "math/big"
		l := c.values(f.of(a), f.of(b), f.plan, loosely || insides)
		if l != nil && p.own != nil && f.private {
			l.steps = nil // they would say nothing to a reader
			return l
		}
		if l != nil {
			return l.inField(f)
		}
	}
	return nil
}

func (c *comparer) elements(a, b reflect.Value, p *plan, loosely bool) *loss {
	if p.ofBytes() {
		return changedIf(!bytes.Equal(a.Bytes(), b.Bytes()))
	}
	for i := range a.Len() {
		if l := c.values(a.Index(i), b.Index(i), p.elem(), loosely); l != nil {
			return l.in("[]")
		}
	}
	return nil
}

// references compares pointers, slices, maps and interfaces.
func (c *comparer) references(a, b reflect.Value, p *plan, loosely bool) *loss {
	collection := p.form == formSlice || p.form == formMap
	switch {
	case collection && a.Len() != b.Len():
		return changedIf(true)
	case collection && loosely && a.Len() == 0:
		return nil
	case a.IsNil() || b.IsNil():
		return changedIf(a.IsNil() != b.IsNil())
	case c.depth > 100*MaxDepth: // no survey has been behind unexported pointers
		return tooDeep()
	case p.form == formPointer && c.unshared != nil && hasIdentity(p.elem()) && c.unshared(a, b, p):
		return lose("points to the same place as another part of the value, and comes back apart")
	case p.form != formInterface && c.hasSeen(a, b, p):
		return nil
	}

	c.depth++
	defer func() { c.depth-- }()
	switch p.form {
	case formPointer:
		return c.values(a.Elem(), b.Elem(), p.elem(), loosely)
	case formSlice:
		return c.elements(a, b, p, loosely)
	case formMap:
		return c.entries(a, b, p, loosely)
	default:
		if held := a.Elem().Type(); held != b.Elem().Type() {
			return lose("holds a %v, which comes back as a %v", held, b.Elem().Type())
		}
		return c.values(addressable(a.Elem()), addressable(b.Elem()), planOf(a.Elem().Type()), loosely)
	}
}

// hasIdentity reports whether a pointer to p is likely to stand for one thing, and not just for an optional value.
func hasIdentity(p *plan) bool { return p.form == formStruct && p.own == nil && !p.message }

// hasSeen reports whether a and b are one, or have been compared, or are being compared.
func (c *comparer) hasSeen(a, b reflect.Value, p *plan) bool {
	pair := [2]span{spanOf(a, p), spanOf(b, p)}
	if pair[0] == pair[1] || c.seen[pair] {
		return true
	}
	if !pair[0].of.flat {
		if c.seen == nil {
			c.seen = map[[2]span]bool{}
		}
		c.seen[pair] = true
	}
	return false
}

func (c *comparer) entries(a, b reflect.Value, p *plan, loosely bool) *loss {
	for key, elem := range entries(a) {
		other := b.MapIndex(key)
		if !other.IsValid() {
			return changedIf(true).in("[key]")
		}
		if l := c.values(elem, addressable(other), p.elem(), loosely); l != nil {
			return l.in("[]")
		}
	}
	return nil
}
