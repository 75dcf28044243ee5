package codec

import (
	"reflect"
	"slices"
)

// Outline is the field names of a type, which its msgpack leaves out. It is for
// tools. A nil Outline stands for a type without structs.
type Outline struct {
	Names  []string   `json:"names,omitempty"`  // of a struct's fields
	Fields []*Outline `json:"fields,omitempty"` // one for each name
	Elem   *Outline   `json:"elem,omitempty"`   // of a slice, an array or a map
}

// OutlineOf returns the outline of t. Exact says that it is for the exact encoding.
func OutlineOf(t reflect.Type, exact bool) *Outline {
	o := outliner{exact: exact, budget: 2000}
	return o.of(t, nil)
}

type outliner struct {
	exact  bool
	budget int // types still to visit: those that refer to each other have very many paths
}

func (b *outliner) of(t reflect.Type, within []reflect.Type) *Outline {
	p := msgpackFormat.plan(t)
	b.budget--
	if b.budget < 0 || p.opaque() || slices.Contains(within, t) {
		return nil
	}
	switch within = append(within, t); t.Kind() {
	case reflect.Pointer:
		return b.of(t.Elem(), within)
	case reflect.Slice, reflect.Array, reflect.Map:
		if elem := b.of(t.Elem(), within); elem != nil {
			return &Outline{Elem: elem}
		}
	case reflect.Struct:
		o := &Outline{}
		for _, i := range p.fields {
			field := t.Field(i)
			inner := b.of(field.Type, within)
			isStruct := inner != nil && inner.Elem == nil
			if field.Anonymous && isStruct && !b.exact {
				o.Names = append(o.Names, inner.Names...)
				o.Fields = append(o.Fields, inner.Fields...) // msgpack inlines it
			} else {
				o.Names = append(o.Names, field.Name)
				o.Fields = append(o.Fields, inner)
			}
		}
		return o
	default:
	}
	return nil
}

// Name turns the lists that stand for structs in a decoded value into maps. What
// does not fit the outline stays as it is.
func (o *Outline) Name(decoded any) any {
	if o == nil {
		return decoded
	}
	switch v := decoded.(type) {
	case map[string]any:
		for key := range v {
			v[key] = o.Elem.Name(v[key])
		}
	case []any:
		if o.Elem == nil && len(v) == len(o.Names) && len(v) == len(o.Fields) {
			named := make(map[string]any, len(v))
			for i, name := range o.Names {
				named[name] = o.Fields[i].Name(v[i])
			}
			return named
		}
		for i := range v {
			v[i] = o.Elem.Name(v[i])
		}
	}
	return decoded
}
