package codec

import (
	"bytes"
	"fmt"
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

	allows comparer // what may differ
	remedy string
}

// trialOf returns the trial of p's own marshaler, which is held to all that the default codec is.
func trialOf(p *plan) trial {
	return trial{
		name: p.own.name + " of " + p.Type.String(), marshal: p.own.marshal, unmarshal: p.own.unmarshal,
		allows: comparer{leftOut: isLeftOut, hides: true},
		remedy: "cache a type without that method, or " + leaveItOut,
	}
}

// trialOfCodec returns the trial of another codec than the default.
func trialOfCodec(codec Marshaler) trial {
	t := trial{
		name: codec.Name() + " codec", marshal: codec.Marshal, unmarshal: codec.Unmarshal,
		allows: comparer{leftOut: taggedOut, trustsEqual: hasManyForms},
		remedy: `use the default codec, or tag the field "-" for this one if callers can do without it`,
	}
	switch codec.(type) {
	case JSON:
		t.allows.leftOut = func(f *field) bool { return f.tag.Get("json") == "-" || f.private && f.leftOut }
	case schemaCodec:
		t.allows.knowsMessages = true
	}
	return t
}

// tried is what a trial has made of a value.
type tried struct {
	data    []byte
	rezoned []time.Time   // see rezone
	back    reflect.Value // what was decoded, if anything
	shares  bool          // the value refers to some memory twice
}

func isLeftOut(f *field) bool { return f.leftOut }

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
		return r, lose("does not get through the %s: %s. The cause: %w", t.name, t.remedy, err)
	}
	r.back = back.Elem()

	var zones zoneCheck
	c := t.allows
	c.onTime = zones.add
	if r.shares = len(before.shared) > 0; r.shares {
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
		l.why = fmt.Errorf("%w from the %s: %s", l.why, t.name, t.remedy)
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

// hidesNothing reports whether v has come back with all its texts and numbers. A marshaler may
// just not tell an empty string from none, or 19.90 from 19.9.
func (r *tried) hidesNothing(v reflect.Value, p *plan) bool {
	byParts := comparer{onTime: anyZone, leftOut: isLeftOut, ignoresFlags: true, ignoresNil: true}
	byEqual := byParts
	byEqual.trustsEqual = hasManyForms
	return r.back.IsValid() && (byParts.run(v, r.back, p) == nil || byEqual.run(v, r.back, p) == nil)
}
