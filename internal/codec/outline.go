package codec

import "slices"

// Outline is the field names of a type, which its msgpack leaves out. It is for
// tools. A nil Outline stands for a type without structs.
type Outline struct {
	Names  []string   `json:"names,omitempty"`  // of a struct's fields
	Fields []*Outline `json:"fields,omitempty"` // one for each name
	Elem   *Outline   `json:"elem,omitempty"`   // of a slice, an array or a map
}

func outlineOf(p *plan) *Outline {
	o := outliner{budget: 2000}
	return o.of(p, nil)
}

type outliner struct {
	budget int // types still to visit: those that refer to each other have very many paths
}

func (b *outliner) of(p *plan, within []*plan) *Outline {
	b.budget--
	if b.budget < 0 || p.own != nil || slices.Contains(within, p) {
		return nil
	}
	switch within = append(within, p); p.form {
	case formPointer:
		if !p.nests() {
			return b.of(p.elem(), within)
		}
		fallthrough // it is written as a list of one
	case formSlice, formArray, formMap:
		if elem := b.of(p.elem(), within); elem != nil {
			return &Outline{Elem: elem}
		}
	case formStruct:
		o := &Outline{Fields: make([]*Outline, len(p.fields))}
		for i, f := range p.fields {
			o.Names = append(o.Names, f.name)
			if !f.leftOut && (!f.private || f.form != formPointer) {
				o.Fields[i] = b.of(f.plan, within)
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
