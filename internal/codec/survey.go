package codec

import (
	"cmp"
	"reflect"
	"slices"
	"unsafe"
)

// maxSteps ends the survey of a value whose interfaces hold the same parts again and again.
const maxSteps = 1 << 26

// span is the memory that a pointer or a slice refers to. For a map it is one byte, at its address.
type span struct {
	start unsafe.Pointer
	size  uintptr
	of    *plan // the elements, or the map
	isMap bool
}

func spanOf(v reflect.Value, p *plan) span {
	switch p.form {
	case formMap:
		return span{start: v.UnsafePointer(), size: 1, of: p, isMap: true}
	case formSlice:
		return span{start: v.UnsafePointer(), size: uintptr(v.Len()) * p.elem().Type.Size(), of: p.elem()}
	default:
		return span{start: v.UnsafePointer(), size: p.elem().Type.Size(), of: p.elem()}
	}
}

func (s *span) begin() uintptr { return uintptr(s.start) }
func (s *span) end() uintptr   { return s.begin() + s.size }

// unit is the size of one element.
func (s *span) unit() uintptr {
	if s.isMap {
		return 1
	}
	return s.of.Type.Size()
}

// linesUpWith reports whether the elements of inner, which begins in s, are elements of s.
func (s *span) linesUpWith(inner *span) bool {
	return inner.of == s.of && inner.isMap == s.isMap && (inner.begin()-s.begin())%s.unit() == 0
}

// block is memory that a value refers to, perhaps more than once.
type block struct {
	span
	references int
	followed   bool // one of those is not an unexported pointer
}

// survey is what a walk through a value has found out about its pointers, slices and maps.
type survey struct {
	// passesOver reports whether the walk leaves a field out. It may be nil.
	passesOver func(*field) bool
	// stopsAtOwn says that it does not look into the types that encode themselves.
	stopsAtOwn bool

	// shared is the blocks that are referred to more than once, by address.
	shared []block
	// mutable says that two assigned copies of the value would have memory in common.
	mutable bool
	// delicate says that it holds something that only its own package knows how to copy.
	delicate bool

	found []block
	open  map[visit]bool // true on the way to the part at hand, and false once finished
	steps int            // starts above zero for a survey that is to give up sooner
}

type visit struct {
	span
	private bool
}

// where is what a walk knows about the way that has led to a part.
type where struct {
	depth   int
	private bool // through an unexported field
	own     bool // through a type that encodes itself
}

// run surveys v. It finds the losses that would keep an encoder from ending.
func (s *survey) run(v reflect.Value, p *plan) *loss {
	if l := s.value(v, p, where{}); l != nil {
		return l
	}
	slices.SortFunc(s.found, func(a, b block) int {
		return cmp.Or(cmp.Compare(a.begin(), b.begin()), cmp.Compare(b.size, a.size))
	})
	for rest := s.found; len(rest) > 0; {
		b := rest[0]
		for rest = rest[1:]; len(rest) > 0 && rest[0].begin() < b.end(); rest = rest[1:] {
			b.references++
			if next := &rest[0]; b.linesUpWith(&next.span) {
				b.size = max(b.end(), next.end()) - b.begin()
				b.followed = b.followed || next.followed
			}
		}
		if b.references > 1 {
			s.shared = append(s.shared, b)
		}
	}
	return nil
}

// blockOf returns the shared block that v, a pointer, a slice or a map, refers into, or nil.
func (s *survey) blockOf(v reflect.Value, p *plan) *block {
	if len(s.shared) == 0 {
		return nil
	}
	inner := spanOf(v, p)
	i, _ := slices.BinarySearchFunc(s.shared, inner.begin()+1, func(b block, end uintptr) int { return cmp.Compare(b.end(), end) })
	if inner.size == 0 || i == len(s.shared) || s.shared[i].begin() > inner.begin() {
		return nil
	}
	return &s.shared[i]
}

func (s *survey) value(v reflect.Value, p *plan, w where) *loss {
	if p.flat || s.stopsAtOwn && p.own != nil {
		return nil
	}
	s.steps++
	w.own = w.own || p.own != nil
	switch {
	case s.steps > maxSteps:
		return tooVast()
	case p.form > formArray && v.IsZero():
		return nil
	case p.nests():
		if w.depth++; w.depth > MaxDepth {
			return tooDeep()
		}
	}
	switch p.form {
	case formPointer, formSlice, formMap:
		return s.reference(v, p, w)
	case formInterface:
		if held := planOf(v.Elem().Type()); !held.flat {
			return s.value(addressable(v.Elem()), held, w)
		}
		return nil
	case formHandle:
		s.mutable = true
		s.delicate = true
		return nil
	default:
		return s.contents(v, p, w)
	}
}

func (s *survey) reference(v reflect.Value, p *plan, w where) *loss {
	isPointer := p.form == formPointer
	s.mutable = true
	s.delicate = s.delicate || isPointer && (w.private || w.own) // it may be to a constant, and be compared by address
	at := visit{spanOf(v, p), w.private}
	followed := !isPointer || !w.private
	if at.size == 0 {
		return nil
	}
	s.found = append(s.found, block{span: at.span, references: 1, followed: followed})
	if !followed || at.of.flat {
		return nil
	}

	if inside, seen := s.open[at]; inside {
		return cyclic()
	} else if seen {
		return nil
	}
	if s.open == nil {
		s.open = map[visit]bool{}
	}
	s.open[at] = true
	l := s.contents(v, p, w)
	s.open[at] = false
	return l
}

func (s *survey) contents(v reflect.Value, p *plan, w where) (l *loss) {
	switch p.form {
	case formPointer:
		return s.value(v.Elem(), p.elem(), w)
	case formStruct:
		for i := 0; i < len(p.fields) && l == nil; i++ {
			if f := &p.fields[i]; !f.flat && (s.passesOver == nil || !s.passesOver(f)) {
				inner := w
				inner.private = w.private || f.private
				l = s.value(f.of(v), f.plan, inner).inField(f)
			}
		}
	case formMap:
		if p.key().flat && p.elem().flat {
			return nil
		}
		for key, elem := range entries(v) {
			if l = cmp.Or(s.value(key, p.key(), w).in("[key]"), s.value(elem, p.elem(), w).in("[]")); l != nil {
				break
			}
		}
	default:
		for i := 0; i < v.Len() && l == nil; i++ {
			l = s.value(v.Index(i), p.elem(), w).in("[]")
		}
	}
	return l
}

// entries yields copies of a map's keys and elements that have an address. Each turn overwrites them.
func entries(v reflect.Value) func(yield func(key, elem reflect.Value) bool) {
	return func(yield func(key, elem reflect.Value) bool) {
		key := reflect.New(v.Type().Key()).Elem()
		elem := reflect.New(v.Type().Elem()).Elem()
		for all := v.MapRange(); all.Next(); {
			key.SetIterKey(all)
			elem.SetIterValue(all)
			if !yield(key, elem) {
				return
			}
		}
	}
}
