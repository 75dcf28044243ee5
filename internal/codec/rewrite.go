package codec

import "reflect"

// rewrite lets change alter each part of v, which is fresh from a decoder. It goes on into
// those for which change returns true, but not through unexported pointers.
func rewrite(v reflect.Value, p *plan, change func(reflect.Value, *plan) bool) {
	r := rewriter{change: change, seen: map[span]bool{}}
	r.value(v, p, false)
}

type rewriter struct {
	change func(reflect.Value, *plan) bool
	seen   map[span]bool // a decoder may rebuild a cycle
}

func (r *rewriter) value(v reflect.Value, p *plan, private bool) {
	if p.form <= formString || p.form > formArray && v.IsZero() || !r.change(v, p) {
		return
	}
	switch p.form {
	case formStruct:
		for i := range p.fields {
			f := &p.fields[i]
			r.value(f.of(v), f.plan, private || f.private)
		}
	case formPointer:
		if !private && r.firstVisit(v, p) {
			r.value(v.Elem(), p.elem(), false)
		}
	case formArray, formSlice:
		for i := 0; i < v.Len() && p.elem().form > formString; i++ {
			r.value(v.Index(i), p.elem(), private)
		}
	case formInterface:
		held := addressable(v.Elem())
		r.value(held, planOf(held.Type()), private)
		v.Set(held)
	case formMap:
		if r.firstVisit(v, p) {
			r.entries(v, p, private)
		}
	default:
	}
}

func (r *rewriter) firstVisit(v reflect.Value, p *plan) bool {
	at := spanOf(v, p)
	first := !r.seen[at]
	r.seen[at] = true
	return first
}

func (r *rewriter) entries(v reflect.Value, p *plan, private bool) {
	fresh := reflect.MakeMapWithSize(p.Type, v.Len()) // keys may change too
	for key, elem := range entries(v) {
		r.value(key, p.key(), private)
		r.value(elem, p.elem(), private)
		fresh.SetMapIndex(key, elem)
	}
	v.Set(fresh)
}
