package codec

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"sync"
	"time"

	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/drawstraws/straws/internal/entry"
)

// This file is for what interfaces hold. Go cannot make a type from its name, so a process
// can only decode those that it has met.

// ErrUnmet is wrapped by the error for a sound value that this process cannot make.
var ErrUnmet = errors.New("this process has not met")

var (
	metByID   sync.Map // uint64 to *plan, which is nil if two types have that id
	idsByPlan sync.Map // *plan to uint64
)

func init() {
	// A process that has just started should not have to load for these.
	for _, sample := range []any{
		int8(0), int16(0), int32(0), int64(0), uint(0), uint8(0), uint16(0), uint32(0), uint64(0), float32(0),
		time.Time{}, time.Duration(0), json.Number(""), json.RawMessage{}, []byte{}, [16]byte{},
		[]any{}, []string{}, []int{}, []int64{}, []float64{}, []map[string]any{},
		map[string]any{}, map[string]string{}, map[string]int{}, map[string]bool{}, map[string][]string{},
	} {
		meet(planOf(reflect.TypeOf(sample)))
	}
}

// meet returns the id of a type, and reports whether that tells it from all others that the process has met.
func meet(p *plan) (id uint64, unique bool) {
	known, ok := idsByPlan.Load(p)
	if !ok {
		known = entry.Hash(describe(p, true))
		if first, _ := metByID.LoadOrStore(known, p); first != p {
			metByID.Store(known, (*plan)(nil))
		}
		idsByPlan.Store(p, known)
	}
	met, _ := metByID.Load(known)
	return known.(uint64), met == p
}

// The types of decoded JSON need no id, and nor does int: their code says it.
var (
	boolPlan   = planOf(reflect.TypeFor[bool]())
	intPlan    = planOf(reflect.TypeFor[int]())
	floatPlan  = planOf(reflect.TypeFor[float64]())
	stringPlan = planOf(reflect.TypeFor[string]())
	listPlan   = planOf(reflect.TypeFor[[]any]())
	objectPlan = planOf(reflect.TypeFor[map[string]any]())
)

func (e *encoder) needsNoID(held reflect.Value, p *plan) bool {
	switch p {
	case boolPlan, intPlan, floatPlan, stringPlan:
		return true
	case listPlan, objectPlan:
		return !held.IsNil() && e.blockOf(held, p) == nil
	}
	return false
}

// dynamic writes what an interface holds.
func (e *encoder) dynamic(held reflect.Value) *loss {
	p := planOf(held.Type())
	if e.needsNoID(held, p) {
		return e.value(held, p)
	}
	if p.form == formPointer && p.Type.Implements(errorType) && !held.IsNil() {
		return lose("is an error that errors.Is knows by its address: return it from the loader, or store a code")
	}
	id, unique := meet(p)
	if !unique {
		return lose("holds a %v, which cannot be told from another type of that name: rename one", p.Type)
	}
	e.sign(signTyped, 2)
	_ = e.out.EncodeUint(id)
	return e.value(addressable(held), p)
}

// dynamic reads what v, an interface, is to hold.
func (d *decoder) dynamic(v reflect.Value) {
	var p *plan
	switch code := d.peek(); {
	case d.signed(signTyped, 2):
		met, _ := metByID.Load(d.integer())
		p, _ = met.(*plan)
	case code == msgpcode.True || code == msgpcode.False:
		p = boolPlan
	case isInteger(code):
		p = intPlan
	case code == msgpcode.Double:
		p = floatPlan
	case msgpcode.IsString(code):
		p = stringPlan
	case isMap(code):
		p = objectPlan
	default:
		p = listPlan
	}
	if p == nil {
		d.fail(fmt.Errorf("%w the type of what a %v holds", ErrUnmet, v.Type()))
		return
	}
	held := reflect.New(p.Type).Elem()
	d.value(held, p)
	v.Set(held)
}
