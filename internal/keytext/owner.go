package keytext

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

// Owner returns what tells a key from the others that may have its text: those of another
// type, and those that a MarshalText does not tell from it. Stored entries carry that, so it
// must stay the same from release to release.
func (s *Speller) Owner(ptr any) entry.Owner {
	var contents []byte
	for i := range s.parts {
		if p := &s.parts[i]; p.marshals {
			contents = appendContents(contents, p.of(ptr), maxHops)
		}
	}
	if contents == nil {
		return entry.Owner(s.ofType)
	}
	sum := sha256.Sum256(contents) // they may be a secret, or be chosen by someone who is after one
	return entry.Owner(s.ofType ^ binary.BigEndian.Uint64(sum[:]))
}

// maxHops is how many pointers in a row are followed. They may go in a circle.
const maxHops = 4

// appendContents spells out v, which has an address. It leaves out what makes keys
// unequal that mean the same: addresses, and all of a time but its instant.
func appendContents(b []byte, v reflect.Value, hops int) []byte {
	v = reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem() // it may be an unexported field
	switch v.Kind() {
	case reflect.Struct:
		if v.Type().ConvertibleTo(timeType) {
			at := (*time.Time)(v.Addr().UnsafePointer())
			return fmt.Appendf(b, "%d.%d;", at.Unix(), at.Nanosecond())
		}
		for i := range v.NumField() {
			b = appendContents(b, v.Field(i), hops)
		}
	case reflect.Array, reflect.Slice:
		if v.Type().Elem().Kind() == reflect.Uint8 {
			return append(binary.AppendUvarint(b, uint64(v.Len())), v.Bytes()...)
		}
		for i := range v.Len() {
			b = appendContents(b, v.Index(i), hops)
		}
	case reflect.Pointer, reflect.Interface:
		if !v.IsNil() && hops > 0 {
			b = appendContents(append(b, '*'), addressable(v.Elem()), hops-1)
		}
	case reflect.Map:
		var pairs [][]byte
		for key, elem := range v.Seq2() {
			if hops > 0 {
				pairs = append(pairs, appendContents(appendContents(nil, addressable(key), hops-1), addressable(elem), hops-1))
			}
		}
		slices.SortFunc(pairs, slices.Compare)
		b = append(b, slices.Concat(pairs...)...)
	default:
		b = appendScalar(b, v)
	}
	return append(b, ';')
}

// appendScalar does without fmt's %v, which would ask the very methods that hide a secret.
func appendScalar(b []byte, v reflect.Value) []byte {
	switch {
	case v.Kind() == reflect.String:
		return append(binary.AppendUvarint(b, uint64(v.Len())), v.String()...)
	case v.Kind() == reflect.Bool:
		return fmt.Append(b, v.Bool())
	case v.CanInt():
		return binary.AppendVarint(b, v.Int())
	case v.CanUint():
		return binary.AppendUvarint(b, v.Uint())
	case v.CanFloat():
		return fmt.Append(b, v.Float())
	case v.CanComplex():
		return fmt.Append(b, v.Complex())
	}
	return b
}

func addressable(v reflect.Value) reflect.Value {
	if v.CanAddr() {
		return v
	}
	clone := reflect.New(v.Type()).Elem()
	clone.Set(v)
	return clone
}
