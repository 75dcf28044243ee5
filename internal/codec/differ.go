package codec

import (
	"bytes"
	"maps"
	"math"
	"reflect"
	"slices"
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
	va, vb := reflect.ValueOf(a).Elem(), reflect.ValueOf(b).Elem()
	d := differ{seen: map[visit]bool{}}
	if path, differs := d.values(va, vb); differs {
		return va.Type().String() + path
	}
	return ""
}

type differ struct {
	seen map[visit]bool // since a custom codec may decode a cycle
}

type visit struct {
	a, b uintptr
	t    reflect.Type
}

// values returns the path below a and b.
func (d differ) values(a, b reflect.Value) (path string, differs bool) {
	t := a.Type()
	a, b = pointerTo(a).Elem(), pointerTo(b).Elem() // this opens unexported fields, too
	switch equal := equalMethod(t); {
	case t.Kind() == reflect.Struct && t.ConvertibleTo(timeType):
		return "", !a.Convert(timeType).Interface().(time.Time).Equal(b.Convert(timeType).Interface().(time.Time))
	case equal != nil && equal(a, b):
		return "", false
	case equal != nil:
		return culprit(a, b, equal), true
	case notData(t) || t.Kind() == reflect.UnsafePointer:
		return "", false
	case a.CanFloat():
		return "", a.Float() != b.Float() && !(math.IsNaN(a.Float()) && math.IsNaN(b.Float()))
	case scalar(t.Kind()):
		return "", !a.Equal(b)
	case t.Kind() == reflect.Struct:
		return d.structs(a, b)
	case t.Kind() == reflect.Array:
		return d.elements(a, b)
	case t.Kind() == reflect.Interface:
		return d.interfaces(a, b)
	}
	return d.references(a, b)
}

// equalMethod returns the Equal of t or of its pointer, for values that have an address, or nil.
func equalMethod(t reflect.Type) func(a, b reflect.Value) bool {
	ptr := reflect.PointerTo(t)
	m, has := ptr.MethodByName("Equal")
	if !has || m.Type.NumIn() != 2 || m.Type.In(1) != t && m.Type.In(1) != ptr || m.Type.NumOut() != 1 || m.Type.Out(0).Kind() != reflect.Bool {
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
			if blend.Field(field.Index[0]).Set(other); !equal(a, blend) {
				return "." + field.Name
			}
		}
	}
	return ""
}

func (d differ) structs(a, b reflect.Value) (string, bool) {
	for field, part := range a.Fields() {
		if path, differs := d.values(part, b.Field(field.Index[0])); differs {
			// The Opaque API of protobuf hides its fields. Other unexported ones say nothing to a reader.
			if name, hidden := strings.CutPrefix(field.Name, "xxx_hidden_"); hidden || visible(field) {
				return "." + name + path, true
			}
			return "", true
		}
	}
	return "", false
}

func (d differ) elements(a, b reflect.Value) (string, bool) {
	for i := range a.Len() {
		if path, differs := d.values(a.Index(i), b.Index(i)); differs {
			return "[]" + path, true
		}
	}
	return "", false
}

func (d differ) interfaces(a, b reflect.Value) (string, bool) {
	if a.IsNil() || b.IsNil() || a.Elem().Type() != b.Elem().Type() {
		return "", !a.IsNil() || !b.IsNil()
	}
	if a.Elem().Kind() == reflect.String { // as which JSON gives a time back
		before, errA := time.Parse(time.RFC3339, a.Elem().String())
		after, errB := time.Parse(time.RFC3339, b.Elem().String())
		if errA == nil && errB == nil {
			return "", !before.Equal(after)
		}
	}
	return d.values(a.Elem(), b.Elem())
}

// references compares pointers, slices or maps.
func (d differ) references(a, b reflect.Value) (string, bool) {
	t := a.Type()
	this := visit{a.Pointer(), b.Pointer(), t}
	switch {
	case t.Kind() == reflect.Pointer && a.IsNil() != b.IsNil(), t.Kind() != reflect.Pointer && a.Len() != b.Len():
		return "", true
	case this.a == this.b || d.seen[this]:
		return "", false
	case isBytes(t):
		return "", !bytes.Equal(a.Bytes(), b.Bytes())
	}
	d.seen[this] = true
	switch t.Kind() {
	case reflect.Pointer:
		return d.values(a.Elem(), b.Elem())
	case reflect.Slice:
		return d.elements(a, b)
	default:
		return d.maps(a, b)
	}
}

// maps pairs the keys that are unequal and yet the same, as comparer.maps does.
func (d differ) maps(a, b reflect.Value) (string, bool) {
	unpaired := msgpackFormat.byLikeness(b, a)
	for key, elem := range a.Seq2() {
		other := b.MapIndex(key)
		if !other.IsValid() {
			likeness := string(msgpackFormat.appendLikeness(nil, key, 0))
			alike := unpaired[likeness]
			i := slices.IndexFunc(alike, func(e mapEntry) bool { return d.same(key, e.key) && (len(alike) == 1 || d.same(elem, e.elem)) })
			if i < 0 {
				return "", true
			}
			other, unpaired[likeness] = alike[i].elem, slices.Concat(alike[:i], alike[i+1:])
		}
		if path, differs := d.values(elem, other); differs {
			return "[]" + path, true
		}
	}
	return "", false
}

// same is a trial, which must not count as having seen a and b.
func (d differ) same(a, b reflect.Value) bool {
	_, differs := differ{maps.Clone(d.seen)}.values(a, b)
	return !differs
}
