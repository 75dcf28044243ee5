// Package codec turns values into bytes that give an equal value back, or says which part of
// a value would not come back. It also copies, compares and weighs values.
//
// All of it goes by plans (this file). The default codec is exact by construction (encode.go,
// decode.go). Any other way to encode, a codec or a type's own marshaler, is tried out on each
// value (trial.go).
package codec

import (
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"
)

// MaxDepth is the deepest nesting of structs, slices and maps in a value.
const MaxDepth = 1000

var (
	timeType     = reflect.TypeFor[time.Time]()
	locationType = reflect.TypeFor[*time.Location]()
	errorType    = reflect.TypeFor[error]()

	// A lock is no data: every value comes back unlocked.
	lockTypes = []reflect.Type{reflect.TypeFor[sync.Mutex](), reflect.TypeFor[sync.RWMutex]()}
)

// form is the way in which the values of a type are made up. It is a reflect.Kind, but for
// kinds that are alike here, and for times.
type form uint8

const (
	formBool form = iota
	formInt
	formUint
	formFloat
	formComplex
	formString
	formTime
	formLocation
	formStruct
	formArray
	formSlice
	formMap
	formPointer
	formInterface
	formHandle // a function, a channel or an address, which means nothing outside its process
)

// plan is what the package needs to know about one type. It is safe for concurrent use.
type plan struct {
	Type   reflect.Type // not embedded: its Method would make the linker keep every exported method
	kind   reflect.Kind
	form   form
	fields []field // of a struct, those that hold data
	// These are set on demand, because a type may hold itself, or lead to thousands that no value reaches.
	knownKey, knownElem atomic.Pointer[plan]

	// own is the marshaler by which the default codec stores the type, or nil.
	own *marshaler
	// flat says that an assignment copies all of a value that can be changed.
	flat bool
	// leastBytes is how short the encoding of a value can be.
	leastBytes int
	// message says that it is a generated protobuf message.
	message bool
}

// field is one of a struct's.
type field struct {
	*plan
	name   string
	index  int
	offset uintptr
	tag    reflect.StructTag

	unexported bool
	// private says that other packages cannot see it, nor anything in it.
	private bool
	// leftOut says that its tag keeps it from the default codec.
	leftOut bool
}

// of returns the field of v, which has an address, as a value that may be read and set.
func (f *field) of(v reflect.Value) reflect.Value {
	v = v.Field(f.index)
	if f.unexported {
		return reflect.NewAt(f.Type, unsafe.Pointer(v.UnsafeAddr())).Elem()
	}
	return v
}

// addressable returns a copy of v that has an address, as those in maps and interfaces have not.
func addressable(v reflect.Value) reflect.Value {
	clone := reflect.New(v.Type()).Elem()
	clone.Set(v)
	return clone
}

var plans sync.Map // reflect.Type to *plan

func planOf(t reflect.Type) *plan {
	p, known := plans.Load(t)
	if !known {
		p, _ = plans.LoadOrStore(t, newPlan(t))
	}
	return p.(*plan)
}

func newPlan(t reflect.Type) *plan {
	p := &plan{Type: t, kind: t.Kind(), form: formOf(t)}
	switch p.form {
	case formStruct:
		p.listFields()
		holdsMore := slices.ContainsFunc(p.fields, func(f field) bool { return !f.flat })
		p.flat = !holdsMore || t == reflect.TypeFor[netip.Addr]() // whose pointer is to a constant
	case formArray:
		p.flat = p.elem().flat
	default:
		p.flat = p.form < formStruct
	}
	p.own = marshalerOf(p)

	p.leastBytes = 1
	if p.own == nil && p.form == formArray {
		p.leastBytes += t.Len() * p.elem().leastBytes
	}
	for _, f := range p.fields {
		if p.own == nil && !f.leftOut {
			p.leastBytes += f.leastBytes
		}
	}
	return p
}

func (p *plan) key() *plan {
	if p.knownKey.Load() == nil {
		p.knownKey.Store(planOf(p.Type.Key()))
	}
	return p.knownKey.Load()
}

func (p *plan) elem() *plan {
	if p.knownElem.Load() == nil {
		p.knownElem.Store(planOf(p.Type.Elem()))
	}
	return p.knownElem.Load()
}

func formOf(t reflect.Type) form {
	switch t.Kind() {
	case reflect.Bool:
		return formBool
	case reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64:
		return formInt
	case reflect.Uint, reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64:
		return formUint
	case reflect.Float32, reflect.Float64:
		return formFloat
	case reflect.Complex64, reflect.Complex128:
		return formComplex
	case reflect.String:
		return formString
	case reflect.Struct:
		if t.ConvertibleTo(timeType) {
			return formTime
		}
		return formStruct
	case reflect.Array:
		return formArray
	case reflect.Slice:
		return formSlice
	case reflect.Map:
		return formMap
	case reflect.Pointer:
		if t == locationType {
			return formLocation
		}
		return formPointer
	case reflect.Interface:
		return formInterface
	default:
		return formHandle
	}
}

func (p *plan) listFields() {
	if slices.Contains(lockTypes, p.Type) {
		return
	}
	for f := range p.Type.Fields() {
		isState := f.Type.Name() == "MessageState" && strings.HasPrefix(f.Type.PkgPath(), "google.golang.org/protobuf/")
		p.message = p.message || isState || f.Name == "XXX_sizecache"
		bookkeeping := isState || f.Name == "XXX_sizecache" || p.message && f.Name == "sizeCache"
		if f.Name == "_" || bookkeeping {
			continue
		}
		// The Opaque API of protobuf has getters in place of exported fields.
		name, hasGetter := strings.CutPrefix(f.Name, "xxx_hidden_")
		promotesFields := f.Anonymous && f.Type.Kind() == reflect.Struct
		toALock := f.Type.Kind() == reflect.Pointer && slices.Contains(lockTypes, f.Type.Elem())
		visible := f.IsExported() || promotesFields || hasGetter || toALock
		p.fields = append(p.fields, field{
			plan: planOf(f.Type), name: name, index: f.Index[0], offset: f.Offset, tag: f.Tag,
			unexported: !f.IsExported(), private: !visible, leftOut: f.Tag.Get("msgpack") == "-",
		})
	}
}

// opaque reports whether p is a struct that shows nothing of itself but through its methods.
func (p *plan) opaque() bool {
	return len(p.fields) > 0 && !slices.ContainsFunc(p.fields, func(f field) bool { return !f.private })
}

// ofBytes reports whether p, a slice or an array, is written as one string of bytes.
func (p *plan) ofBytes() bool {
	elem := p.elem()
	return elem.kind == reflect.Uint8 && elem.own == nil
}

// simple reports whether a value of p is written as the number, boolean or string that it is.
func (p *plan) simple() bool { return p.form <= formString && p.own == nil }

// mayBeNil reports whether a value of p may be written as nil.
func (p *plan) mayBeNil() bool { return p.form > formArray || p.form == formLocation || p.own != nil }

// nests reports whether a value of p is written as a level of its own.
func (p *plan) nests() bool {
	if p.form == formPointer {
		return p.elem().mayBeNil()
	}
	return p.form >= formStruct && p.form <= formMap
}
