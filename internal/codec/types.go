// Package codec makes encoding Go values safe: it refuses what cannot
// round-trip, and keeps cycles, deep nesting and false lengths away from
// encoders that would die of them.
package codec

import (
	"cmp"
	"fmt"
	"reflect"
	"strings"
	"sync"
	"time"
)

// MaxDepth is the deepest nesting of structs, slices and maps in a value.
const MaxDepth = 1000

var timeType = reflect.TypeFor[time.Time]()

// format is what the checks need to know about an encoding.
type format struct {
	tag        string      // the struct tag that it reads
	marshalers []marshaler // the ways in which a type can encode itself, in order of preference
	plans      sync.Map    // reflect.Type to *plan
}

// plan is what a format has to watch for in the values of one type.
type plan struct {
	err      error // why the type cannot round-trip
	fields   []int // of a struct, those that are encoded
	compared []comparedField
	half     error // names a type within it whose marshaler is not whole, or cannot be called

	own        marshaler // the first whose two halves the type has, if any
	registered bool      // it has a codec in msgpack's registry
	partial    bool      // its marshaler is that of an embedded field, and leaves others out
	mixed      bool      // it may be decoded by a method that does not go with the way it was encoded

	times         bool // it may hold a time.Time
	dynamic       bool // it may hold an interface
	embedsPointer bool // it may hold a struct that does
	recursive     bool // it may hold a type that holds itself
}

// opaque reports whether the type both encodes and decodes itself.
func (p *plan) opaque() bool { return p.own.encoder != nil || p.registered }

func (f *format) plan(t reflect.Type) *plan {
	if p, ok := f.plans.Load(t); ok {
		return p.(*plan)
	}
	p := &plan{own: f.own(t), registered: f.registered(t)}
	p.partial = p.own.encoder != nil && f.partial(t, p.own)
	p.mixed = f.tag != "" && f.mixed(t, p.own)
	if t.Kind() == reflect.Struct {
		p.fields = f.fields(t)
		p.compared = f.comparedFields(t)
	}
	p.err = f.survey(p, t, map[reflect.Type]bool{})
	f.plans.Store(t, p)
	return p
}

func (f *format) fields(t reflect.Type) (encoded []int) {
	for i := range t.NumField() {
		if field := t.Field(i); visible(field) && field.Tag.Get(f.tag) != "-" {
			encoded = append(encoded, i)
		}
	}
	return encoded
}

// visible reports whether an encoder can see the field, or fields within it.
func visible(field reflect.StructField) bool {
	t := field.Type
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return field.IsExported() || field.Anonymous && t.Kind() == reflect.Struct
}

// survey visits every type within t and notes in p what it meets. Open is
// true for the types being visited and false for those that are finished.
func (f *format) survey(p *plan, t reflect.Type, open map[reflect.Type]bool) error {
	if inside, seen := open[t]; seen {
		p.recursive = p.recursive || inside
		return nil
	}
	open[t] = true
	defer func() { open[t] = false }()

	if own := f.own(t); own.encoder != nil {
		p.times = p.times || t == timeType || len(timeFields(t)) > 0
		return f.checkPromoted(t, own.encoder)
	}
	if f.registered(t) {
		return nil
	}
	err := f.surveyParts(p, t, open)
	half := f.marshaler(t)
	if half.encoder != nil && p.half == nil {
		p.half = halfError(t, half)
	}
	switch {
	case isProto(t) && (err != nil || hidesFields(t)):
		return fmt.Errorf("%v is a protobuf message that this codec cannot store whole: set Options.Codec to strawsproto.Codec()", t)
	case half.encoder == nil:
		return err
	case err != nil && t.Kind() == reflect.Struct && !hasVisibleFields(t):
		return halfError(t, half)
	}
	return nil // its method may well cope with the parts; the round trip will show
}

func halfError(t reflect.Type, half marshaler) error {
	return fmt.Errorf("%v has %s but no %s: add that method to its pointer", t, half.encoder.Method(0).Name, half.decoder.Method(0).Name)
}

// needsAddress returns an error if a map's element of type t has a marshaler that
// only its pointer has. Package json cannot call that, and says nothing.
func (f *format) needsAddress(t reflect.Type) (err error) {
	switch m := f.marshaler(t); {
	case m.encoder != nil && !t.Implements(m.encoder):
		return fmt.Errorf("%v encodes itself only through a pointer, which the values of a map do not have: make them pointers", t)
	case m.encoder != nil:
	case t.Kind() == reflect.Array:
		return f.needsAddress(t.Elem())
	case t.Kind() == reflect.Struct:
		for _, i := range f.fields(t) {
			err = cmp.Or(err, f.needsAddress(t.Field(i).Type))
		}
	}
	return err
}

func isProto(t reflect.Type) bool {
	_, has := reflect.PointerTo(t).MethodByName("ProtoReflect")
	return has && t.Kind() == reflect.Struct
}

// hidesFields reports whether a protobuf message was generated for the Opaque API.
func hidesFields(t reflect.Type) bool {
	for field := range t.Fields() {
		if strings.HasPrefix(field.Name, "xxx_hidden_") {
			return true
		}
	}
	return false
}

func (f *format) surveyParts(p *plan, t reflect.Type, open map[reflect.Type]bool) error {
	switch t.Kind() {
	case reflect.Chan, reflect.Func, reflect.UnsafePointer, reflect.Uintptr, reflect.Complex64, reflect.Complex128:
		return fmt.Errorf("%v cannot be encoded", t)
	case reflect.Interface:
		if t.NumMethod() > 0 {
			return fmt.Errorf("interface %v cannot be decoded", t)
		}
		p.dynamic = true
	case reflect.Pointer:
		inner := t
		for hops := 0; inner.Kind() == reflect.Pointer; hops++ {
			inner = inner.Elem()
			if hops > MaxDepth {
				return fmt.Errorf("%v points only to itself", t)
			}
		}
		return f.survey(p, t.Elem(), open)
	case reflect.Slice, reflect.Array:
		return f.survey(p, t.Elem(), open)
	case reflect.Map:
		if f.tag == "json" && p.half == nil {
			p.half = f.needsAddress(t.Elem())
		}
		if err := f.survey(p, t.Key(), open); err != nil {
			return err
		}
		return f.survey(p, t.Elem(), open)
	case reflect.Struct:
		return f.surveyFields(p, t, open)
	}
	return nil
}

// showsNothingOf reports whether t is a struct with no field that f sees, and no encoder of its own.
func (f *format) showsNothingOf(t reflect.Type) bool {
	if t.Kind() != reflect.Struct || hasVisibleFields(t) {
		return false
	}
	return f.marshaler(t).encoder == nil && !f.registered(t)
}

func (f *format) surveyFields(p *plan, t reflect.Type, open map[reflect.Type]bool) error {
	if !hasVisibleFields(t) && t.Size() > 0 {
		return fmt.Errorf("%v has only unexported fields", t)
	}
	for _, i := range f.fields(t) {
		field := t.Field(i)
		if field.Anonymous && f.showsNothingOf(field.Type) && len(f.fields(t)) > 1 {
			continue // such as a sync.Mutex: left out like any unexported field
		}
		if !field.IsExported() && field.Type.Kind() == reflect.Pointer {
			return fmt.Errorf("%v embeds the unexported pointer %v", t, field.Type)
		}
		p.embedsPointer = p.embedsPointer || field.Anonymous && field.Type.Kind() == reflect.Pointer
		if err := f.survey(p, field.Type, open); err != nil {
			return fmt.Errorf("field %s: %w", field.Name, err)
		}
	}
	return nil
}

func hasVisibleFields(t reflect.Type) bool {
	for field := range t.Fields() {
		if visible(field) {
			return true
		}
	}
	return false
}

// checkPromoted refuses a struct whose method of interface m is that of an embedded
// field, and would leave out exported fields beside it. What such a method leaves
// out further down shows in the comparison after each load.
func (f *format) checkPromoted(t, m reflect.Type) error {
	if !MethodHides(t, m.Method(0).Name) || len(f.fields(t)) < 2 {
		return nil
	}
	for field := range t.Fields() {
		if field.Anonymous && (field.Type.Implements(m) || reflect.PointerTo(field.Type).Implements(m)) {
			return fmt.Errorf("%v embeds %v, whose marshaler would drop the other fields: give that field a name", t, field.Type)
		}
	}
	return nil
}

// timeFields lists the exported time.Time fields of t, if it is a struct.
func timeFields(t reflect.Type) (found []int) {
	if t.Kind() != reflect.Struct {
		return nil
	}
	for field := range t.Fields() {
		if field.IsExported() && field.Type == timeType {
			found = append(found, field.Index[0])
		}
	}
	return found
}

// Describe spells out the names, tags and kinds that make up t. Stored entries
// carry a hash of this text, so it must stay the same from release to release.
func Describe(t reflect.Type) string {
	var b strings.Builder
	describe(&b, t, map[reflect.Type]int{})
	return b.String()
}

func describe(b *strings.Builder, t reflect.Type, seen map[reflect.Type]int) {
	if n, ok := seen[t]; ok {
		fmt.Fprintf(b, "#%d", n)
		return
	}
	seen[t] = len(seen)
	fmt.Fprintf(b, "%s:%s(", t.Name(), t.Kind())
	switch t.Kind() {
	case reflect.Array:
		fmt.Fprintf(b, "%d,", t.Len())
		describe(b, t.Elem(), seen)
	case reflect.Map:
		describe(b, t.Key(), seen)
		describe(b, t.Elem(), seen)
	case reflect.Pointer, reflect.Slice:
		describe(b, t.Elem(), seen)
	case reflect.Struct:
		for field := range t.Fields() {
			if visible(field) {
				fmt.Fprintf(b, "%s,%t,%q,", field.Name, field.Anonymous, field.Tag)
				describe(b, field.Type, seen)
			}
		}
	}
	b.WriteByte(')')
}
