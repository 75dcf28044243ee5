package codec

import (
	"math/bits"
	"reflect"
)

// HeapSize estimates the memory that a decoded value holds, given a pointer to it.
func HeapSize(ptr any) int {
	var s sizer
	s.add(reflect.ValueOf(ptr), 0, false)
	return s.bytes
}

type sizer struct {
	bytes    int
	pointers int
	seen     map[uintptr]bool // once there have been many pointers, in case they are shared or form a cycle
}

// allocation adds one of this size, with the allocator's rounding.
func (s *sizer) allocation(size int) {
	if size > 0 {
		s.bytes += (size + size/16 + 7) &^ 7
	}
}

// add counts what v refers to. Private says that the way to it led through an
// unexported field, so it may be shared with code that is changing it.
func (s *sizer) add(v reflect.Value, depth int, private bool) {
	if depth > 4*MaxDepth {
		return
	}
	switch v.Kind() {
	case reflect.String:
		s.allocation(v.Len())
	case reflect.Pointer:
		if !v.IsNil() && v.Type() != locationType && s.firstVisit(v.Pointer()) {
			s.allocation(int(v.Type().Elem().Size()))
			s.add(v.Elem(), depth+1, private)
		}
	case reflect.Interface:
		if elem := v.Elem(); elem.IsValid() {
			if elem.Kind() != reflect.Pointer && elem.Kind() != reflect.Map {
				s.allocation(int(elem.Type().Size()))
			}
			s.add(elem, depth+1, private)
		}
	case reflect.Slice:
		if !s.firstVisit(v.Pointer()) {
			return
		}
		s.allocation(v.Cap() * int(v.Type().Elem().Size()))
		fallthrough
	case reflect.Array:
		for i := 0; i < v.Len() && v.Type().Elem().Kind() > reflect.Complex128; i++ {
			s.add(v.Index(i), depth+1, private)
		}
	case reflect.Map:
		s.addMap(v, depth, private)
	case reflect.Struct:
		for _, f := range planOf(v.Type()).fields {
			s.add(v.Field(f.index), depth+1, private || f.private)
		}
	default:
	}
}

func (s *sizer) firstVisit(address uintptr) bool {
	s.pointers++
	if s.pointers < 64 {
		return true
	}
	if s.seen == nil {
		s.seen = map[uintptr]bool{}
	}
	first := !s.seen[address]
	s.seen[address] = true
	return first
}

func (s *sizer) addMap(v reflect.Value, depth int, private bool) {
	if v.IsNil() || !s.firstVisit(v.Pointer()) {
		return
	}
	// A map has slots in groups of eight. Beyond one group, their number is a power
	// of two that leaves an eighth free.
	const header, group = 48, 8
	slots := 0
	if n := v.Len(); n > group {
		slots = 1 << bits.Len(uint(n*8/7))
	} else if n > 0 {
		slots = group
	}
	key := v.Type().Key()
	elem := v.Type().Elem()
	s.allocation(header)
	s.allocation(slots * (1 + int(key.Size()+elem.Size())))
	if private {
		s.bytes += 32 * v.Len() // a guess: to walk a map that is being written is fatal
		return
	}
	if key.Kind() > reflect.Complex128 || elem.Kind() > reflect.Complex128 {
		k := reflect.New(key).Elem()
		e := reflect.New(elem).Elem()
		for entries := v.MapRange(); entries.Next(); {
			k.SetIterKey(entries)
			e.SetIterValue(entries)
			s.add(k, depth+1, false)
			s.add(e, depth+1, false)
		}
	}
}
