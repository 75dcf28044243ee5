package codec

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// An interface comes back without its type, so what it holds is reduced to
// numbers, strings, times, slices and maps. A simplifier does that, and notes on
// the way what the reduction costs.
type simplifier struct {
	format *format

	differs bool   // the msgpack package would not make the same of it
	lost    string // the path of the first data that is dropped
	path    []string
	fixed   bool // the value at hand has no address, so package json cannot call the methods of its pointer
	err     error
}

// pairs is a map whose keys may not be hashable yet.
type pairs [][2]any

func (l *simplifier) lose(last string) {
	if l.lost == "" {
		l.lost = strings.Join(l.path, "") + last
	}
}

func (l *simplifier) within(step string, v reflect.Value, depth int) any {
	l.path = append(l.path, step)
	defer func() { l.path = l.path[:len(l.path)-1] }()
	return l.simplify(v, depth+1)
}

func (l *simplifier) simplify(v reflect.Value, depth int) any {
	if depth > 4*MaxDepth {
		l.err = errTooDeep
	}
	if !v.IsValid() || l.err != nil {
		return nil
	}
	t := v.Type()
	if t.PkgPath() != "" || t.Kind() == reflect.Struct {
		if plain, ok := l.byMethod(v); ok {
			return plain
		}
	}
	if k := t.Kind(); k != reflect.Struct && k != reflect.Array {
		defer func(fixed bool) { l.fixed = fixed }(l.fixed)
		l.fixed = k == reflect.Interface || k == reflect.Map
	}
	switch t.Kind() {
	case reflect.Pointer, reflect.Interface:
		return l.simplify(v.Elem(), depth+1)
	case reflect.Slice, reflect.Array:
		return l.list(v, depth)
	case reflect.Map:
		if v.IsNil() {
			return nil
		}
		all := make(pairs, 0, v.Len())
		for key, elem := range v.Seq2() {
			all = append(all, [2]any{l.simplify(key, depth+1), l.within("[]", elem, depth)})
		}
		return all
	case reflect.Struct:
		return l.fields(pointerTo(v).Elem(), pairs{}, depth)
	case reflect.String:
		if l.format == jsonFormat && !utf8.ValidString(v.String()) {
			l.lose("")
		}
		return v.String()
	case reflect.Bool:
		return v.Bool()
	case reflect.Float32:
		return float32(v.Float())
	case reflect.Float64:
		return v.Float()
	}
	return l.integer(v)
}

func (l *simplifier) integer(v reflect.Value) any {
	const exactInFloat = 1 << 53
	switch {
	case v.CanInt():
		if l.format == jsonFormat && (v.Int() > exactInFloat || v.Int() < -exactInFloat) {
			l.lose(" (beyond the precision of a float64)")
		}
		return v.Int()
	case v.CanUint():
		if l.format == jsonFormat && v.Uint() > exactInFloat {
			l.lose(" (beyond the precision of a float64)")
		}
		return v.Uint()
	}
	l.err = fmt.Errorf("%v cannot be encoded", v.Type())
	return nil
}

func (l *simplifier) list(v reflect.Value, depth int) any {
	switch elem := v.Type().Elem(); {
	case v.Kind() == reflect.Slice && v.IsNil():
		return nil
	case elem == reflect.TypeFor[byte]():
		return pointerTo(v).Elem().Bytes()
	}
	all := make([]any, v.Len())
	for i := range all {
		all[i] = l.within("[]", v.Index(i), depth)
	}
	return all
}

// byMethod returns what a type makes of itself, if it has a way.
func (l *simplifier) byMethod(v reflect.Value) (plain any, ok bool) {
	t := v.Type()
	ptr := pointerTo(v)
	own := l.format.marshaler(t)
	marshalsByValue := t.Implements(jsonMarshaler.encoder) || t.Implements(textMarshaler.encoder)
	switch {
	case t == timeType:
		return ptr.Elem().Interface(), true
	case t == reflect.TypeFor[json.Number]():
		l.differs = true
		return json.Number(v.String()), true
	case l.format != jsonFormat && isExtension(t):
		return ptr.Interface(), true // it comes back as itself
	case l.format == jsonFormat && l.fixed && !marshalsByValue:
		return nil, false
	case jsonFormat.marshaler(t).encoder != nil:
		l.differs = true
		l.loseHidden(v, jsonFormat.marshaler(t).encoder.Method(0).Name)
		return l.throughJSON(ptr.Interface()), true
	case own == binaryMarshaler && t.Kind() == reflect.Struct && hasVisibleFields(t):
		l.differs = true // its bytes would mean nothing to the reader
		return nil, false
	case own.encoder != nil:
		l.loseHidden(v, own.encoder.Method(0).Name)
	}
	return ptr.Interface(), own.encoder != nil || l.format.plan(t).registered
}

// loseHidden notes the data in v that a method of an embedded field leaves out.
func (l *simplifier) loseHidden(v reflect.Value, method string) {
	if name := l.format.hiddenData(v, method); name != "" {
		l.lose("." + name)
	}
}

var extensions sync.Map // reflect.Type to bool

// isExtension reports whether t is registered as an extension of msgpack.
func isExtension(t reflect.Type) (yes bool) {
	if known, ok := extensions.Load(t); ok {
		return known.(bool)
	}
	defer func() {
		_ = recover() // its marshaler dislikes its zero value
		extensions.Store(t, yes)
	}()
	data, err := encodeMsgpack(reflect.New(t).Interface(), false)
	return err == nil && msgpcode.IsExt(data[0])
}

// throughJSON returns a plain value that renders as the same JSON as v.
func (l *simplifier) throughJSON(v any) any {
	data, err := json.Marshal(v)
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.UseNumber()
	var tree any
	l.err = cmp.Or(l.err, err)
	if err == nil {
		l.err = cmp.Or(l.err, dec.Decode(&tree))
	}
	return l.fromJSON(tree)
}

func (l *simplifier) fromJSON(tree any) any {
	switch tree := tree.(type) {
	case []any:
		for i := range tree {
			tree[i] = l.fromJSON(tree[i])
		}
	case map[string]any:
		all := make(pairs, 0, len(tree))
		for key, elem := range tree {
			all = append(all, [2]any{key, l.fromJSON(elem)})
		}
		return all
	case json.Number:
		if n, err := tree.Int64(); err == nil && strconv.FormatInt(n, 10) == string(tree) {
			return l.integer(reflect.ValueOf(n))
		}
		n, _ := tree.Float64()
		if rendered, _ := json.Marshal(n); string(rendered) == string(tree) {
			return n
		}
		if l.format == jsonFormat && len(tree) > 16 {
			l.lose(" (beyond the precision of a float64)")
		}
	}
	return tree
}

// fields adds the fields of a struct to all. Those of embedded structs come last,
// unless their names are taken.
func (l *simplifier) fields(v reflect.Value, all pairs, depth int) pairs {
	var embedded []reflect.Value
	for field, v := range v.Fields() {
		name, options, _ := strings.Cut(field.Tag.Get(l.format.tag), ",")
		inner := reflect.Indirect(v)
		inlined := field.Anonymous && name == ""
		switch {
		case field.Name == "_msgpack" || name == "-" && options == "":
		case field.Tag.Get("json") == "-" && field.IsExported():
			l.differs = true // in a map it would no longer be hidden
		case !visible(field):
			if holdsData(field, v) {
				l.lose("." + field.Name)
			}
		case inlined && v.Kind() == reflect.Pointer && v.IsNil():
			l.differs = true
		case inlined && inner.Kind() == reflect.Struct && !l.format.plan(inner.Type()).opaque():
			embedded = append(embedded, inner)
		case slices.Contains(strings.Split(options, ","), "omitempty") && isEmpty(v):
		case l.format == jsonFormat && strings.Contains(options, "omitzero") && l.format.passesForZero(inner):
			l.lose("." + field.Name)
		case slices.ContainsFunc(all, func(pair [2]any) bool { return pair[0] == cmp.Or(name, field.Name) }):
			l.differs = true
			if !v.IsZero() {
				l.lose("." + field.Name + " (shadowed)")
			}
		default:
			l.differs = l.differs || l.format.passesForZero(inner) // the package may leave it out
			all = append(all, [2]any{cmp.Or(name, field.Name), l.within("."+field.Name, v, depth)})
		}
	}
	for _, inner := range embedded {
		if depth < 4*MaxDepth && !notData(inner.Type()) {
			all = l.fields(inner, all, depth+1)
		}
	}
	return all
}

// isEmpty reports whether omitempty leaves v out.
func isEmpty(v reflect.Value) bool {
	switch v.Kind() {
	case reflect.Slice, reflect.Map, reflect.Array:
		return v.Len() == 0
	case reflect.Float32, reflect.Float64:
		return v.Float() == 0
	}
	return v.IsZero()
}
