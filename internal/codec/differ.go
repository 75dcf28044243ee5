package codec

import "reflect"

// Differ compares what two pointers of one type point to, both fresh from a decoder. It
// returns the path of the first difference, such as "shop.Product.Offers[].Price", or "".
// The path has names of types and fields, and nothing of the values: no index, and no map key.
//
// A type's own Equal method decides for it. Times are equal if they are one instant, and
// a nil slice or map equals an empty one.
func Differ(a, b any) string {
	before := reflect.ValueOf(a).Elem()
	c := comparer{onTime: anyZone, ignoresNil: true, trustsEqual: func(*plan) bool { return true }}
	if l := c.run(before, reflect.ValueOf(b).Elem(), planOf(before.Type())); l != nil {
		return l.in(before.Type().String()).path()
	}
	return ""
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

// culprit returns nil if a and b are equal. Otherwise it names an exported field that is
// enough to tell them apart, if there is one.
func culprit(a, b reflect.Value, equal func(a, b reflect.Value) bool) (l *loss) {
	l = changedIf(!equal(a, b))
	if l == nil || a.Kind() != reflect.Struct {
		return l
	}
	defer func() { _ = recover() }() // a blend of the two may be no value that the method expects
	for field, other := range b.Fields() {
		if field.IsExported() {
			blend := addressable(a)
			blend.Field(field.Index[0]).Set(other)
			if !equal(a, blend) {
				return l.in("." + field.Name)
			}
		}
	}
	return l
}
