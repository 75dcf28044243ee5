package keytext

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
)

var errUnsteady = errors.New("it leads to a map, a lock or a long chain of pointers, " +
	"so there is no telling whether its MarshalText says all: set ClassConfig.Key")

// Owner returns what tells a key from the others that may have its text: those of another
// type, and those that a MarshalText does not tell from it. Stored entries carry that, so it
// must stay the same from release to release.
func (s *Speller) Owner(ptr any) (entry.Owner, error) {
	var c contents
	for i := range s.parts {
		if p := &s.parts[i]; p.marshals && !c.add(p.of(ptr), maxHops) {
			return 0, errUnsteady
		}
	}
	if c == nil {
		return entry.Owner(s.ofType), nil
	}
	sum := sha256.Sum256(c) // they may be a secret, or be chosen by someone who is after one
	return entry.Owner(s.ofType ^ binary.BigEndian.Uint64(sum[:])), nil
}

// maxHops is how many references in a row are followed. They may go in a circle.
const maxHops = 6

// contents spells out a key. It leaves out what makes keys unequal that mean the
// same: addresses, and all of a time but its instant.
type contents []byte

// add adds v, which has an address. It reports false for what others may be changing.
func (c *contents) add(v reflect.Value, hops int) bool {
	t := v.Type()
	v = reflect.NewAt(t, v.Addr().UnsafePointer()).Elem() // it may be an unexported field
	ok := true
	switch kind := t.Kind(); {
	case hops < 0 || kind == reflect.Map || t.PkgPath() == "sync" || strings.HasPrefix(t.PkgPath(), "sync/"):
		return false
	case kind == reflect.Struct && t.ConvertibleTo(timeType):
		at := (*time.Time)(v.Addr().UnsafePointer())
		*c = fmt.Appendf(*c, "%d.%d;", at.Unix(), at.Nanosecond())
		return true
	case kind == reflect.Struct:
		for i := 0; i < v.NumField() && ok; i++ {
			ok = c.add(v.Field(i), hops)
		}
	case (kind == reflect.Array || kind == reflect.Slice) && t.Elem().Kind() == reflect.Uint8:
		*c = append(binary.AppendUvarint(*c, uint64(v.Len())), v.Bytes()...)
	case kind == reflect.Array || kind == reflect.Slice:
		for i := 0; i < v.Len() && ok; i++ {
			ok = c.add(v.Index(i), hops-1)
		}
	case kind == reflect.Pointer && !v.IsNil():
		*c = append(*c, '*')
		ok = c.add(v.Elem(), hops-1)
	case kind == reflect.Interface && !v.IsNil():
		held := reflect.New(v.Elem().Type()).Elem()
		held.Set(v.Elem())
		*c = append(*c, codec.Identity(held.Type())...)
		ok = c.add(held, hops-1)
	default:
		*c = appendScalar(*c, v)
	}
	*c = append(*c, ';')
	return ok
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
