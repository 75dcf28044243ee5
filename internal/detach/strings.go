// Package detach makes what the library keeps of a request safe to use after that has ended: its
// strings and its context. A string may point into a buffer that is then overwritten, as Fiber's do.
package detach

import (
	"reflect"
	"strings"
)

// Strings replaces each string in list with a copy, and returns list. The slice
// itself must not be the caller's.
func Strings(list []string) []string {
	for i := range list {
		list[i] = strings.Clone(list[i])
	}
	return list
}

// Within replaces the strings in what ptr points to with copies, in structs,
// arrays and interfaces, and reports whether there were any. It leaves alone what
// is behind a pointer, a slice or a map, which others may be using.
func Within(ptr any) bool { return within(reflect.ValueOf(ptr).Elem()) }

func within(v reflect.Value) (found bool) {
	if !mayHoldStrings(v.Kind()) {
		return false
	}
	v = reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem() // it may be an unexported field
	switch v.Kind() {
	case reflect.String:
		v.SetString(strings.Clone(v.String()))
		return true
	case reflect.Struct:
		for i := range v.NumField() {
			found = within(v.Field(i)) || found
		}
	case reflect.Array:
		for i := 0; i < v.Len() && mayHoldStrings(v.Type().Elem().Kind()); i++ {
			found = within(v.Index(i)) || found
		}
	default:
		if held := v.Elem(); mayHoldStrings(held.Kind()) {
			clone := reflect.New(held.Type()).Elem()
			clone.Set(held)
			found = within(clone)
			if found {
				v.Set(clone)
			}
		}
	}
	return found
}

func mayHoldStrings(k reflect.Kind) bool {
	switch k {
	case reflect.String, reflect.Struct, reflect.Array, reflect.Interface:
		return true
	default:
		return false
	}
}
