// Package keytext spells out the keys of a class, and tells apart those that have one text.
//
// A string is itself, a number is in decimal, a time is in UTC, and a text marshaler has its own
// text. A struct is its fields in order, with colons between them; there, colons
// and percent signs within a field are percent-encoded.
package keytext

import (
	"encoding"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
)

var (
	marshalerType = reflect.TypeFor[encoding.TextMarshaler]()
	timeType      = reflect.TypeFor[time.Time]()
)

// Speller is for the keys of one type. Its methods take a pointer to one. It is safe for concurrent use.
type Speller struct {
	ofType uint64 // a hash of the type, with the names and the order of its fields
	parts  []part
}

// part is a field of a key that has a text, or the whole key.
type part struct {
	index    []int
	marshals bool
}

// NewSpeller returns the speller for t, or why its keys have no text. Without needsText, the
// user says what that is, and which keys are the same.
func NewSpeller(t reflect.Type, needsText bool) (*Speller, error) {
	s := &Speller{ofType: entry.Hash(codec.Identity(t))}
	if !needsText {
		return s, nil
	}
	return s, s.addParts(t, nil)
}

func (s *Speller) addParts(t reflect.Type, index []int) error {
	zero := reflect.Zero(t)
	switch own := marshals(t); {
	case own, t.Kind() == reflect.String, t.Kind() == reflect.Bool, zero.CanInt(), zero.CanUint():
		s.parts = append(s.parts, part{index, own})
		return nil
	case t.Kind() == reflect.Pointer || t.Kind() == reflect.Interface:
		return fmt.Errorf("%v is a pointer or an interface", t)
	case t.Kind() != reflect.Struct:
		return fmt.Errorf("%v is not a string, an integer, a text marshaler or a struct of those", t)
	}
	for field := range t.Fields() {
		if field.Name == "_" {
			continue
		}
		if err := s.addParts(field.Type, slices.Concat(index, field.Index)); err != nil {
			return fmt.Errorf("field %s: %w", field.Name, err)
		}
	}
	return nil
}

// marshals reports whether the text of a t is that of its MarshalText.
func marshals(t reflect.Type) bool {
	if !reflect.PointerTo(t).Implements(marshalerType) {
		return false
	}
	if t.Kind() != reflect.Struct {
		return true
	}
	// Such a struct is its fields even if it has a method of its own. Stored keys have that text.
	for field := range t.Fields() {
		if t.NumField() > 1 && field.Anonymous && reflect.PointerTo(field.Type).Implements(marshalerType) {
			return false
		}
	}
	return speaksForAll(t)
}

// speaksForAll reports whether the MarshalText that t has knows of all its fields.
func speaksForAll(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct || codec.DeclaresMarshalText(t) {
		return true
	}
	data := slices.DeleteFunc(slices.Collect(t.Fields()), func(f reflect.StructField) bool { return f.Name == "_" || f.Type.Size() == 0 })
	return len(data) == 1 && data[0].Anonymous && speaksForAll(data[0].Type)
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

// of returns the part of the key that ptr points to, as a value that may be read and has an address.
func (p *part) of(ptr any) reflect.Value {
	v := reflect.ValueOf(ptr).Elem()
	for _, i := range p.index {
		v = v.Field(i)
	}
	return reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem()
}

// Text returns the text of a key.
func (s *Speller) Text(ptr any) (string, error) {
	if len(s.parts) == 1 {
		return s.parts[0].text(ptr)
	}
	texts := make([]string, len(s.parts))
	for i := range s.parts {
		text, err := s.parts[i].text(ptr)
		if err != nil {
			return "", err
		}
		texts[i] = Escape(text)
	}
	return strings.Join(texts, ":"), nil
}

func (p *part) text(ptr any) (string, error) {
	switch v := p.of(ptr); {
	case p.marshals:
		if text, ok := textInUTC(v); ok {
			return text, nil
		}
		return marshal(v)
	case v.Kind() == reflect.String:
		return v.String(), nil
	case v.Kind() == reflect.Bool:
		return strconv.FormatBool(v.Bool()), nil
	case v.CanInt():
		return strconv.FormatInt(v.Int(), 10), nil
	default:
		return strconv.FormatUint(v.Uint(), 10), nil
	}
}

func marshal(v reflect.Value) (string, error) {
	text, err := v.Addr().Interface().(encoding.TextMarshaler).MarshalText()
	return string(text), err
}

// textInUTC returns the text that v has with its times in UTC, if that says their instants, as the
// text of a nullable time does. One that says a local date must stay as it is.
func textInUTC(v reflect.Value) (text string, ok bool) {
	normal := reflect.New(v.Type()).Elem()
	normal.Set(v)
	back := reflect.New(v.Type())
	decoder, decodes := back.Interface().(encoding.TextUnmarshaler)
	if !decodes || !inUTC(normal) {
		return "", false
	}
	text, err := marshal(normal)
	if err != nil || decoder.UnmarshalText([]byte(text)) != nil {
		return "", false
	}
	inUTC(back.Elem())
	return text, back.Elem().Equal(normal)
}

// InUTC puts the times in the key that ptr points to in UTC, and reports whether it has any.
func InUTC(ptr any) bool { return inUTC(reflect.ValueOf(ptr).Elem()) }

func inUTC(v reflect.Value) (found bool) {
	switch {
	case v.Kind() == reflect.Array:
		for i := range v.Len() {
			found = inUTC(v.Index(i)) || found
		}
	case v.Kind() != reflect.Struct:
	case v.Type().ConvertibleTo(timeType):
		at := (*time.Time)(v.Addr().UnsafePointer())
		*at = at.UTC() // which also drops a monotonic reading
		return true
	default:
		for i := range v.NumField() {
			found = inUTC(v.Field(i)) || found
		}
	}
	return found
}
