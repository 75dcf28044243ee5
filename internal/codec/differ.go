package codec

import (
	"reflect"
	"strings"
	"time"
)

// Differ compares what two pointers of one type point to, both fresh from a decoder. It
// returns the path of the first difference, such as "shop.Product.Offers[].Price", or "".
// The path has names of types and fields, and nothing of the values: no index, and no map key.
//
// A type's own Equal method decides for it. Times are equal if they are one instant, and
// a nil slice or map equals an empty one.
func Differ(a, b any) string {
	return auditFormat.compare(a, b, false).Changed
}

// auditFormat stands for no encoding at all, so that every difference counts.
var auditFormat = &format{}

// audited compares the values for which an audit has rules of its own, and reports
// whether a and b were such.
func (c *comparer) audited(a, b reflect.Value) bool {
	t := a.Type()
	a = pointerTo(a).Elem() // this opens unexported fields, too
	b = pointerTo(b).Elem()
	switch equal := equalMethod(t); {
	case t.Kind() == reflect.Struct && t.ConvertibleTo(timeType):
		c.values(a.Convert(timeType), b.Convert(timeType))
	case equal != nil:
		if !equal(a, b) {
			c.note(&c.Changed, culprit(a, b, equal))
		}
	case notData(t):
	case t.Kind() == reflect.Struct:
		c.allFields(a, b)
	case t.Kind() == reflect.Interface:
		c.dynamicValues(a, b)
	default:
		return collection(t.Kind()) && a.Len()+b.Len() == 0
	}
	return true
}

// equalMethod returns the Equal of t or of its pointer, for values that have an address, or nil.
func equalMethod(t reflect.Type) func(a, b reflect.Value) bool {
	ptr := reflect.PointerTo(t)
	m, has := ptr.MethodByName("Equal")
	if !has || m.Type.NumIn() != 2 || m.Type.NumOut() != 1 {
		return nil
	}
	takesItsLike := m.Type.In(1) == t || m.Type.In(1) == ptr
	if !takesItsLike || m.Type.Out(0).Kind() != reflect.Bool {
		return nil
	}
	return func(a, b reflect.Value) bool {
		if m.Type.In(1) == ptr {
			b = b.Addr()
		}
		return m.Func.Call([]reflect.Value{a.Addr(), b})[0].Bool()
	}
}

// culprit returns the step to an exported field that is enough for equal to tell a from b, if there is one.
func culprit(a, b reflect.Value, equal func(a, b reflect.Value) bool) (step string) {
	if a.Kind() != reflect.Struct {
		return ""
	}
	defer func() { _ = recover() }() // a blend of the two may be no value that the method expects
	for field, other := range b.Fields() {
		if field.IsExported() {
			blend := reflect.New(a.Type()).Elem()
			blend.Set(a)
			blend.Field(field.Index[0]).Set(other)
			if !equal(a, blend) {
				return "." + field.Name
			}
		}
	}
	return ""
}

func (c *comparer) allFields(a, b reflect.Value) {
	for field, part := range a.Fields() {
		before := pointerTo(part).Elem()
		after := pointerTo(b.Field(field.Index[0])).Elem()
		// The Opaque API of protobuf hides its fields. Other unexported ones say nothing to a reader.
		if name, hidden := strings.CutPrefix(field.Name, "xxx_hidden_"); hidden || visible(field) {
			c.within("."+name, before, after)
		} else if c.Changed == "" {
			c.values(before, after)
			c.Changed = c.Changed[:min(len(c.Changed), len(strings.Join(c.path, "")))]
		}
	}
}

func (c *comparer) dynamicValues(a, b reflect.Value) {
	if a.IsNil() || b.IsNil() || a.Elem().Type() != b.Elem().Type() {
		c.differ(!a.IsNil() || !b.IsNil(), b)
		return
	}
	if a.Elem().Kind() == reflect.String { // as which JSON gives a time back
		before, errA := time.Parse(time.RFC3339, a.Elem().String())
		after, errB := time.Parse(time.RFC3339, b.Elem().String())
		if errA == nil && errB == nil {
			c.differ(!before.Equal(after), b)
			return
		}
	}
	c.values(a.Elem(), b.Elem())
}
