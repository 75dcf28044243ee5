package redisconn

import (
	"iter"
	"reflect"
)

// Layers yields outer, the T that it wraps, the T that that wraps, and so on.
func Layers[T any](outer T) iter.Seq[T] {
	return func(yield func(T) bool) {
		const deepest = 8
		for depth, wraps := 0, true; wraps && depth < deepest && yield(outer); depth++ {
			outer, wraps = unwrap(outer, reflect.TypeFor[T]()).(T)
		}
	}
}

// unwrap returns the one value of a kind that a struct holds, or nil. A wrapper that
// embeds an interface has no other way to show what is behind that.
func unwrap(wrapper any, kind reflect.Type) (inner any) {
	v := reflect.Indirect(reflect.ValueOf(wrapper))
	if v.Kind() != reflect.Struct {
		return nil
	}
	if !v.CanAddr() {
		addressable := reflect.New(v.Type()).Elem()
		addressable.Set(v)
		v = addressable
	}
	for field, part := range v.Fields() {
		if !field.Type.Implements(kind) || part.IsZero() {
			continue
		}
		found := reflect.NewAt(field.Type, part.Addr().UnsafePointer()).Elem().Interface()
		if field.Anonymous {
			return found
		} else if inner != nil {
			return nil
		}
		inner = found
	}
	return inner
}
