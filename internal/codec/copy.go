package codec

import (
	"bytes"
	"maps"
	"reflect"
	"slices"
	"unsafe"

	"github.com/drawstraws/straws/internal/entry"
)

// Copier returns a function that makes copies of value, which Decode has made of e, and how much
// memory that function holds besides the value. It is nil if an assignment makes a copy.
// The function is safe for concurrent use. If it fails, it returns nil.
func (c Coder) Copier(value any, e *entry.Entry) (copier func() any, size int) {
	original := reflect.ValueOf(value).Elem()
	if !original.IsValid() {
		return nil, 0
	}
	p := c.plan
	s := survey{steps: maxSteps - 1<<20} // parts that overlap can take many steps for few bytes
	switch l := s.run(original, p); {
	case l == nil && !s.mutable:
		return nil, 0
	case l == nil && !s.delicate && len(s.shared) == 0:
		return func() any {
			clone := reflect.New(p.Type)
			clone.Elem().Set(original)
			unshare(clone.Elem(), original, p)
			return clone.Interface()
		}, 0
	}
	// Only the codec knows how to make another of these.
	kept := &entry.Entry{Header: e.Header, Value: bytes.Clone(e.Value)}
	return func() any {
		if again, err := c.Decode(kept, true); err == nil {
			return again
		}
		return nil
	}, kept.Footprint() + 200
}

var stringsType = reflect.TypeFor[[]string]()

// unshare gives v, which has been assigned original, memory of its own. Original is a tree.
func unshare(v, original reflect.Value, p *plan) {
	switch {
	case p.flat:
	case p.form == formStruct:
		for i := range p.fields {
			if f := &p.fields[i]; !f.flat {
				unshare(f.of(v), f.of(original), f.plan)
			}
		}
	case p.form == formArray:
		unshareElements(v, original, p.elem())
	case p.form == formHandle || original.IsNil():
	case p.Type == stringsType: // this and the next are the commonest, and quicker without reflection
		list := (*[]string)(unsafe.Pointer(v.UnsafeAddr()))
		*list = slices.Clone(*list)
	case p.Type == stringMapType:
		all := (*map[string]string)(unsafe.Pointer(v.UnsafeAddr()))
		*all = maps.Clone(*all)
	case p.form == formSlice:
		v.SetZero()
		makeSlice(v, original.Len())
		reflect.Copy(v, original)
		unshareElements(v, original, p.elem())
	case p.form == formPointer:
		v.Set(copyOf(original.Elem(), p.elem()).Addr())
	case p.form == formMap:
		unshareEntries(v, original, p)
	default:
		if held := planOf(original.Elem().Type()); !held.flat {
			v.Set(copyOf(addressable(original.Elem()), held))
		}
	}
}

func copyOf(original reflect.Value, p *plan) reflect.Value {
	clone := addressable(original)
	unshare(clone, original, p)
	return clone
}

func unshareElements(v, original reflect.Value, elem *plan) {
	for i := 0; !elem.flat && i < v.Len(); i++ {
		unshare(v.Index(i), original.Index(i), elem)
	}
}

func unshareEntries(v, original reflect.Value, p *plan) {
	v.Set(reflect.MakeMapWithSize(p.Type, original.Len()))
	clone := reflect.New(p.Type.Elem()).Elem()
	for key, elem := range entries(original) {
		clone.Set(elem)
		unshare(clone, elem, p.elem())
		v.SetMapIndex(key, clone)
	}
}
