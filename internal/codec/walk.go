package codec

import (
	"fmt"
	"math"
	"reflect"
	"time"
)

var errTooDeep = fmt.Errorf("the value is cyclic, or nested deeper than %d", MaxDepth)

// checkValue makes sure that encoding v ends, and that whatever v holds in
// interfaces can be encoded. Pointers and interfaces count as steps too, hence
// the slack: the exact depth is measured on the encoded bytes.
func (f *format) checkValue(v reflect.Value, steps int) error {
	if steps > 4*MaxDepth {
		return errTooDeep
	}
	if !v.IsValid() {
		return nil
	}
	p := f.plan(v.Type())
	if p.err != nil && steps > 0 && rendersItself(v.Type()) {
		return nil // inside an interface it need not be able to decode itself
	}
	typeSaysAll := !p.dynamic && !p.recursive
	if p.err != nil || p.opaque() || typeSaysAll {
		return p.err
	}
	var err error
	visit := func(child reflect.Value) bool {
		err = f.checkValue(child, steps+1)
		return err == nil
	}
	switch v.Kind() {
	case reflect.Pointer, reflect.Interface:
		visit(v.Elem())
	case reflect.Slice, reflect.Array:
		for i := 0; i < v.Len() && visit(v.Index(i)); {
			i++
		}
	case reflect.Map:
		for key, elem := range v.Seq2() {
			if !visit(key) || !visit(elem) {
				break
			}
		}
	case reflect.Struct:
		for _, i := range p.fields {
			// A field that leads nowhere was cleared along with its struct.
			if inner := f.plan(v.Field(i).Type()); (inner.dynamic || inner.recursive) && !visit(v.Field(i)) {
				break
			}
		}
	}
	return err
}

func rendersItself(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return jsonFormat.marshaler(t).encoder != nil && (t.Kind() != reflect.Struct || !hasVisibleFields(t))
}

// normalize removes what the host and the encoding add to a decoded value:
// times go to UTC, and integers inside interfaces become int64.
func (f *format) normalize(v reflect.Value) {
	t := v.Type()
	if t == timeType {
		if v.CanSet() {
			at := v.Addr().Interface().(*time.Time)
			*at = at.UTC()
		}
		return
	}
	p := f.plan(t)
	if !p.times && !p.dynamic {
		return
	}
	if p.opaque() {
		for _, i := range timeFields(t) {
			f.normalize(v.Field(i))
		}
		return
	}
	switch v.Kind() {
	case reflect.Pointer:
		if !v.IsNil() {
			f.normalize(v.Elem())
		}
	case reflect.Interface:
		if !v.IsNil() && v.CanSet() {
			v.Set(widen(f.normalized(v.Elem())))
		}
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			f.normalize(v.Index(i))
		}
	case reflect.Map:
		if !v.IsNil() && v.CanSet() {
			fresh := reflect.MakeMapWithSize(t, v.Len()) // keys may change too
			for key, elem := range v.Seq2() {
				fresh.SetMapIndex(f.normalized(key), f.normalized(elem))
			}
			v.Set(fresh)
		}
	case reflect.Struct:
		for _, i := range p.fields {
			if field := v.Field(i); !scalar(field.Kind()) {
				f.normalize(field)
			}
		}
	}
}

func scalar(k reflect.Kind) bool { return k <= reflect.Complex128 || k == reflect.String }

// normalized is normalize for a value that cannot be changed in place.
func (f *format) normalized(v reflect.Value) reflect.Value {
	if scalar(v.Kind()) {
		return v
	}
	clone := reflect.New(v.Type()).Elem()
	clone.Set(v)
	f.normalize(clone)
	return clone
}

func widen(v reflect.Value) reflect.Value {
	switch {
	case v.Type().PkgPath() != "":
		return v // a named type, from an extension
	case v.CanInt():
		return reflect.ValueOf(v.Int())
	case v.CanUint() && v.Uint() <= math.MaxInt64:
		return reflect.ValueOf(int64(v.Uint()))
	}
	return v
}
