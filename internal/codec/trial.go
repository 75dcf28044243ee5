package codec

import (
	"bytes"
	"reflect"
	"strings"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// trial is an encoding that is not known to be exact: a codec, or a type's own marshaler.
type trial struct {
	name      string // for messages
	marshal   func(ptr any) ([]byte, error)
	unmarshal func(data []byte, ptr any) error

	// ofType is set for a marshaler, and the other two for a codec.
	ofType *plan
	// leftOut reports whether a field's tag says that the codec does without it.
	leftOut func(*field) bool
	// knowsMessages says that the codec answers for what is in protobuf messages.
	knowsMessages bool
}

// tried is what a trial has made of a value.
type tried struct {
	data    []byte
	rezoned []time.Time   // see rezone
	back    reflect.Value // what was decoded, if anything
}

// taggedOut reports whether any tag of f is "-". There is no telling which a codec goes by.
func taggedOut(f *field) bool { return strings.Contains(string(f.tag), `:"-"`) }

// run encodes v, which has an address, and finds out whether it comes back.
func (t *trial) run(v reflect.Value, p *plan) (r tried, _ *loss) {
	before := survey{passesOver: taggedOut}
	if l := before.run(v, p); l != nil { // most encoders die of a cycle, beyond recovery
		return r, l
	}
	back := reflect.New(p.Type)
	var err error
	if r.data, err = t.roundTrip(v.Addr().Interface(), back.Interface()); err != nil {
		return r, lose("does not get through the %s (%w): %s", t.name, err, t.remedy())
	}
	r.back = back.Elem()

	var zones zoneCheck
	c := comparer{ofType: t.ofType, leftOut: t.leftOut, knowsMessages: t.knowsMessages, onTime: zones.add}
	if len(before.shared) > 0 {
		after := survey{passesOver: taggedOut}
		_ = after.run(r.back, p) // if that fails, nothing is known to be shared
		c.unshared = func(a, b reflect.Value, p *plan) bool {
			return before.blockOf(a, p) != nil && after.blockOf(b, p) == nil
		}
	}
	l := c.run(v, r.back, p)
	if r.rezoned = zones.toStore(); l == nil && len(r.rezoned) > 0 {
		rezone(r.back, p, r.rezoned)
		c.onTime = nil
		l = c.run(v, r.back, p)
	}
	if l != nil {
		l.why = lose("%w from the %s: %s", l.why, t.name, t.remedy()).why
	}
	return r, l
}

func (t *trial) roundTrip(ptr, back any) (data []byte, err error) {
	defer host.Catch("it", &err)
	data, err = t.marshal(ptr)
	if err == nil {
		data = bytes.Clone(data) // it may be the value's own, or a buffer that is used again
		err = t.unmarshal(bytes.Clone(data), back)
	}
	return data, host.UsableError("it", err)
}

func (t *trial) remedy() string {
	if t.ofType != nil {
		return "make that pair of methods keep all of the value, or cache a type without them"
	}
	return `use the default codec, or tag the field "-" for this one if callers can do without it`
}

// onlyFlagsDiffer reports whether v has come back but for booleans and zones.
func (r *tried) onlyFlagsDiffer(v reflect.Value, p *plan) bool {
	c := comparer{ofType: p, ignoresFlags: true, onTime: anyZone}
	return r.back.IsValid() && c.run(v, r.back, p) == nil
}
