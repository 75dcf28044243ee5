package codec

import (
	"bytes"
	"math"
	"reflect"
	"strings"
	"time"
)

// Difference is how a value came back from its encoding.
type Difference struct {
	// Lost is the path of the first data that no encoding of this kind can keep,
	// such as an unexported field.
	Lost string
	// Changed is the path of the first data that it should have kept.
	Changed string
}

// comparer walks a value and what was decoded from it side by side. It passes
// over the conversions that are documented, and over what a type's own pair of methods does.
type comparer struct {
	Difference
	format *format
	exact  bool // the value went through the exact encoding
	path   []string
	seen   map[pointerPair]bool // for a custom codec, which may cope with cycles
}

// pointerPair is two pointers that have been compared. A struct and its first field differ only in their types.
type pointerPair struct {
	a, b uintptr
	t    reflect.Type
}

// customFormat stands for any codec of a user's. Nothing is known of its
// conversions, so only data that came back as zero counts.
var customFormat = &format{marshalers: append([]marshaler{jsonMarshaler, marshalerOf[gobEncoder, gobDecoder]()}, msgpackFormat.marshalers...)}

type (
	gobEncoder interface{ GobEncode() ([]byte, error) }
	gobDecoder interface{ GobDecode([]byte) error }
)

// CompareMsgpack compares what two pointers point to: a value, and its round trip.
// Exact says which of the two encodings that was in.
func CompareMsgpack(before, after any, exact bool) Difference {
	return msgpackFormat.compare(before, after, exact)
}

// CompareJSON is CompareMsgpack for JSON.
func CompareJSON(before, after any) Difference { return jsonFormat.compare(before, after, false) }

// CompareCustom is CompareMsgpack for a codec of which nothing is known.
func CompareCustom(before, after any) Difference { return customFormat.compare(before, after, false) }

func (f *format) compare(before, after any, exact bool) Difference {
	a := reflect.ValueOf(before).Elem()
	c := comparer{format: f, exact: exact, path: []string{a.Type().String()}}
	c.values(a, reflect.ValueOf(after).Elem())
	return c.Difference
}

func (c *comparer) note(where *string, last string) {
	if *where == "" {
		*where = strings.Join(c.path, "") + last
	}
}

func (c *comparer) within(step string, a, b reflect.Value) {
	c.path = append(c.path, step)
	c.values(a, b)
	c.path = c.path[:len(c.path)-1]
}

func (c *comparer) differ(differs bool, after reflect.Value) {
	if differs && (c.format != customFormat || after.IsZero()) {
		c.note(&c.Changed, "")
	}
}

func (c *comparer) values(a, b reflect.Value) {
	t := a.Type()
	switch {
	case c.Changed != "" || len(c.path) > 4*MaxDepth:
	case t == timeType:
		c.differ(!pointerTo(a).Interface().(*time.Time).Equal(*pointerTo(b).Interface().(*time.Time)), b)
	case c.format == auditFormat && c.audited(a, b):
	case c.encodesItself(t):
		c.selfEncoded(a, b)
	case a.CanFloat():
		c.differ(a.Float() != b.Float() && !(math.IsNaN(a.Float()) && math.IsNaN(b.Float())), b)
	case scalar(t.Kind()):
		c.differ(!a.Equal(b), b)
	case t.Kind() == reflect.Struct:
		c.structs(pointerTo(a).Elem(), pointerTo(b).Elem())
	case t.Kind() == reflect.Array:
		c.elements(a, b)
	case t.Kind() == reflect.Chan || t.Kind() == reflect.Func || t.Kind() == reflect.UnsafePointer:
	case t.Kind() == reflect.Interface:
		c.interfaces(a, b)
	case c.format == customFormat && !holdsData(reflect.StructField{Type: t}, a):
	case a.IsNil() || b.IsNil():
		c.differ(a.IsNil() != b.IsNil(), b)
	case t.Kind() == reflect.Pointer:
		if c.firstVisit(a, b) {
			c.values(a.Elem(), b.Elem())
		}
	case a.Len() != b.Len():
		c.note(&c.Changed, "")
	case isBytes(t):
		c.differ(!bytes.Equal(a.Bytes(), b.Bytes()), b)
	case t.Kind() == reflect.Slice:
		c.elements(a, b)
	default:
		c.maps(a, b)
	}
}

func (c *comparer) encodesItself(t reflect.Type) bool {
	mayHaveMethods := t.PkgPath() != "" || t.Kind() == reflect.Struct
	return mayHaveMethods && c.format != auditFormat && c.format.plan(t).opaque()
}

// selfEncoded compares the values of a type that encodes and decodes itself, if
// there is reason to doubt that its methods were used, or that they are its own.
func (c *comparer) selfEncoded(a, b reflect.Value) {
	switch p := c.format.plan(a.Type()); {
	case p.partial:
		c.structs(pointerTo(a).Elem(), pointerTo(b).Elem())
	case p.own.encoder != nil && (p.mixed || b.IsZero()):
		c.differ(!c.format.sameByMethods(a, b), b)
	}
}

func (c *comparer) firstVisit(a, b reflect.Value) bool {
	if c.format != customFormat && c.format != auditFormat {
		return true
	}
	if c.seen == nil {
		c.seen = map[pointerPair]bool{}
	}
	pair := pointerPair{a.Pointer(), b.Pointer(), a.Type()}
	first := !c.seen[pair]
	c.seen[pair] = true
	return first
}

func (c *comparer) elements(a, b reflect.Value) {
	for i := range a.Len() {
		c.within("[]", a.Index(i), b.Index(i))
	}
}

func (c *comparer) interfaces(a, b reflect.Value) {
	if a.IsNil() {
		c.differ(!b.IsNil(), b)
		return
	}
	sameType := !b.IsNil() && a.Elem().Type() == b.Elem().Type()
	switch {
	case sameType && (!collection(a.Elem().Kind()) || c.format == customFormat):
		c.values(a.Elem(), b.Elem())
	case c.format == customFormat:
		c.differ(holdsData(reflect.StructField{Type: a.Elem().Type()}, a.Elem()), b)
	default:
		l := simplifier{format: c.format}
		plain := reflect.ValueOf(l.simplify(a, 0)) // a pointer if it encodes itself, perhaps as nil
		if l.lost != "" {
			c.note(&c.Lost, l.lost)
		}
		dropped := b.IsNil() && plain.IsValid() && plain.Kind() != reflect.Pointer
		altered := l.differs && c.format == msgpackFormat && !c.exact
		if dropped || altered {
			c.note(&c.Changed, "")
		}
	}
}

func deeplyEqual(a, b reflect.Value) bool {
	return reflect.DeepEqual(pointerTo(a).Interface(), pointerTo(b).Interface())
}

func collection(k reflect.Kind) bool { return k == reflect.Slice || k == reflect.Map }

func (c *comparer) structs(a, b reflect.Value) {
	p := c.format.plan(a.Type())
	for _, field := range p.compared {
		before := a.Field(field.Index[0])
		after := b.Field(field.Index[0])
		switch {
		case !visible(field.StructField):
			gone := after.IsZero() || p.mixed && !deeplyEqual(before, after)
			if gone && holdsData(field.StructField, before) {
				c.note(&c.Lost, field.step)
			}
		case field.omits && after.IsZero() && isOrHoldsEmpty(before):
		default:
			c.within(field.step, before, after)
		}
	}
}

// comparedField is a field that should come back as it was.
type comparedField struct {
	reflect.StructField
	step  string // of a path
	omits bool   // its tag makes empty and zero the same
}

func isOrHoldsEmpty(v reflect.Value) bool {
	return isEmpty(v) || v.Kind() == reflect.Interface && isEmpty(v.Elem())
}

func (f *format) comparedFields(t reflect.Type) (fields []comparedField) {
	if f.tag == "" && isProto(t) && !MethodHides(t, "ProtoReflect") {
		return nil // its insides are the business of protobuf
	}
	for field := range t.Fields() {
		tag := field.Tag.Get(f.tag)
		leftOut := tag == "-" || f.tag == "" && strings.Contains(string(field.Tag), `:"-"`) // a custom codec may go by any tag
		if !leftOut && !notData(field.Type) {
			fields = append(fields, comparedField{field, "." + field.Name, strings.Contains(tag, ",omit")})
		}
	}
	return fields
}

// notData reports whether t is machinery, which nobody expects to be cached.
func notData(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	switch {
	case t.Kind() == reflect.Func || t.Kind() == reflect.Chan:
		return true
	case t.PkgPath() == "sync":
		return t.Name() != "Map"
	}
	return t.Name() == "MessageState" && strings.HasPrefix(t.PkgPath(), "google.golang.org/protobuf/")
}

// holdsData reports whether anything is lost if a field with the value v comes back zero.
func holdsData(field reflect.StructField, v reflect.Value) bool {
	switch {
	case field.Name == "_" || field.Name == "sizeCache" || notData(field.Type):
		return false
	case v.Kind() == reflect.Slice || v.Kind() == reflect.Map:
		return v.Len() > 0
	case v.Kind() == reflect.Struct:
		for field, part := range v.Fields() {
			if holdsData(field, part) {
				return true
			}
		}
		return false
	}
	return !v.IsZero()
}
