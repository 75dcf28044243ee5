// Package keytext spells out the keys of a class, so that no two have the same text.
//
// A string is itself, a number is in decimal, and a text marshaler has its own
// text. A struct is its fields in order, with colons between them; there, colons
// and percent signs within a field are percent-encoded.
package keytext

import (
	"encoding"
	"fmt"
	"reflect"
	"strconv"
	"strings"

	"github.com/drawstraws/straws/internal/codec"
)

var marshalerType = reflect.TypeFor[encoding.TextMarshaler]()

// marshals reports whether the text of a t is that of its MarshalText.
func marshals(t reflect.Type) bool {
	// Such a struct is its fields even if it has a method of its own. Stored keys have that text.
	if t.Kind() == reflect.Struct && t.NumField() > 1 {
		for field := range t.Fields() {
			if field.Anonymous && reflect.PointerTo(field.Type).Implements(marshalerType) {
				return false
			}
		}
	}
	return reflect.PointerTo(t).Implements(marshalerType) && !codec.MethodHides(t, "MarshalText")
}

// Check returns why keys of type t have no text, or nil.
func Check(t reflect.Type) error {
	switch zero := reflect.Zero(t); {
	case marshals(t), t.Kind() == reflect.String, t.Kind() == reflect.Bool, zero.CanInt(), zero.CanUint():
		return nil
	case t.Kind() == reflect.Pointer || t.Kind() == reflect.Interface:
		return fmt.Errorf("%v is a pointer or an interface", t)
	case t.Kind() != reflect.Struct:
		return fmt.Errorf("%v is not a string, an integer, a text marshaler or a struct of those", t)
	}
	for field := range t.Fields() {
		if err := Check(field.Type); err != nil && field.Name != "_" {
			return fmt.Errorf("field %s: %w", field.Name, err)
		}
	}
	return nil
}

// Immutable reports whether the text of a key of type t cannot change while the
// key stays equal, as it can through a pointer.
func Immutable(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Pointer, reflect.Interface, reflect.Chan, reflect.UnsafePointer, reflect.Float32, reflect.Float64:
		return false
	case reflect.Array:
		return Immutable(t.Elem())
	case reflect.Struct:
		for field := range t.Fields() {
			if t.PkgPath() != "time" && t.PkgPath() != "net/netip" && !Immutable(field.Type) {
				return false
			}
		}
	default:
	}
	return true
}

var escaper = strings.NewReplacer("%", "%25", ":", "%3A")

// Escape returns text without colons.
func Escape(text string) string { return escaper.Replace(text) }

// Of returns the text of the key that ptr points to, whose type has passed Check.
func Of(ptr any) (string, error) {
	v := reflect.ValueOf(ptr).Elem()
	parts, err := appendParts(nil, v)
	if len(parts) == 1 {
		return parts[0], err
	}
	for i := range parts {
		parts[i] = Escape(parts[i])
	}
	return strings.Join(parts, ":"), err
}

func appendParts(parts []string, v reflect.Value) ([]string, error) {
	switch {
	case marshals(v.Type()):
		// The field may not be exported, and the method may want a pointer.
		text, err := reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Interface().(encoding.TextMarshaler).MarshalText()
		return append(parts, string(text)), err
	case v.Kind() == reflect.String:
		return append(parts, v.String()), nil
	case v.Kind() == reflect.Bool:
		return append(parts, strconv.FormatBool(v.Bool())), nil
	case v.CanInt():
		return append(parts, strconv.FormatInt(v.Int(), 10)), nil
	case v.CanUint():
		return append(parts, strconv.FormatUint(v.Uint(), 10)), nil
	}
	for field, part := range v.Fields() {
		if field.Name == "_" {
			continue
		}
		var err error
		if parts, err = appendParts(parts, part); err != nil {
			return nil, err
		}
	}
	return parts, nil
}
