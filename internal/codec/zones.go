package codec

import (
	"fmt"
	"math"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// timeIn returns a pointer to v, which is a time.Time or a type that is made of one.
func timeIn(v reflect.Value) *time.Time { return (*time.Time)(unsafe.Pointer(v.UnsafeAddr())) }

// zone is where a time is, as it is stored.
type zone struct {
	location string // its name in the database of time zones, "Local", or empty if its offset is fixed
	// These two are as they were at that time.
	abbreviation string
	offset       int
}

func zoneOf(at time.Time) zone {
	z := zone{location: at.Location().String()}
	z.abbreviation, z.offset = at.Zone()
	switch start, end := at.ZoneBounds(); {
	case at.Location() == time.UTC:
	case at.Location() == time.Local: // whose name may be anything that TZ says
		z.location = "Local"
	case start.IsZero() && end.IsZero() && z.location == z.abbreviation:
		z.location = ""
	}
	return z
}

// These bound the memory of locations, whose names come from the store.
const maxLocations, maxZoneName = 4096, 64

var (
	locations     sync.Map // zone to *time.Location
	locationCount atomic.Int32
)

// place returns at in z, or ErrUnmet if this process has no such zone.
func (z zone) place(at time.Time) (time.Time, error) {
	loc, err := z.load()
	if err == nil {
		at = at.In(loc)
		if abbreviation, offset := at.Zone(); abbreviation == z.abbreviation && offset == z.offset {
			return at, nil
		}
	}
	if z.location == "Local" { // that of another host, which has no name
		return zone{"", z.abbreviation, z.offset}.place(at)
	}
	return at, fmt.Errorf("%w the time zone %q", ErrUnmet, z.location)
}

func (z zone) load() (loc *time.Location, err error) {
	if z.location == "Local" {
		return time.Local, nil
	}
	if max(len(z.location), len(z.abbreviation)) > maxZoneName {
		return nil, errMalformed
	}
	if z.location != "" { // one for summer and winter
		z = zone{location: z.location}
	}
	if known, ok := locations.Load(z); ok {
		return known.(*time.Location), nil
	}
	if z.location == "" {
		loc = time.FixedZone(z.abbreviation, z.offset)
	} else if loc, err = time.LoadLocation(z.location); err != nil {
		return nil, err
	}
	if locationCount.Add(1)%maxLocations == 0 {
		locations.Clear()
	}
	known, _ := locations.LoadOrStore(z, loc)
	return known.(*time.Location), nil
}

func (e *encoder) time(at time.Time) *loss {
	if at.Location() == time.UTC {
		_ = e.out.EncodeTime(at)
		return nil
	}
	z := zoneOf(at)
	if back, err := z.place(at); err != nil || !sameBounds(at, back) {
		return lose("is in the zone %q, which time.LoadLocation does not give: import time/tzdata, or use another zone", z.location)
	}
	_ = e.out.EncodeArrayLen(4)
	_ = e.out.EncodeTime(at)
	_ = e.out.EncodeString(z.location)
	_ = e.out.EncodeString(z.abbreviation)
	_ = e.out.EncodeInt(int64(z.offset))
	return nil
}

// sameBounds reports whether the clocks next change at the same instant in the zones of a and b.
func sameBounds(a, b time.Time) bool {
	_, endA := a.ZoneBounds()
	_, endB := b.ZoneBounds()
	return endA.Equal(endB)
}

func (d *decoder) time() time.Time {
	if !d.skips(msgpcode.FixedArrayLow + 4) {
		return d.instant()
	}
	at := d.instant()
	location := d.text()
	abbreviation := d.text()
	offset := int(d.integer())
	if string(location) == "Local" { // as most are, which are spared the strings
		if name, here := at.Local().Zone(); name == string(abbreviation) && here == offset {
			return at.Local()
		}
	}
	at, err := zone{string(location), string(abbreviation), offset}.place(at)
	d.check(err)
	return at
}

// Most encodings keep a time's offset at best. So the times that would come back in another
// zone are stored beside the bytes, and put right after decoding.

// zoneCheck collects the times of a value on trial.
type zoneCheck struct {
	all   []time.Time
	moved map[time.Time]bool // the instants that have come back in another zone, in UTC
}

func (z *zoneCheck) add(at time.Time, keptItsZone bool) {
	z.all = append(z.all, at)
	if !keptItsZone {
		if z.moved == nil {
			z.moved = map[time.Time]bool{}
		}
		z.moved[at.UTC()] = true
	}
}

// toStore returns the times that rezone needs: those that have moved, and any others of the same instants.
func (z *zoneCheck) toStore() []time.Time {
	return slices.Compact(slices.DeleteFunc(z.all, func(at time.Time) bool { return !z.moved[at.UTC()] }))
}

// zones writes t as a signZones.
func (e *encoder) zones(t tried) *loss {
	e.sign(signZones, 2)
	_ = e.out.EncodeArrayLen(len(t.rezoned))
	for _, at := range t.rezoned {
		if l := e.time(at); l != nil {
			return l
		}
	}
	e.bytes(t.data)
	return nil
}

// zones reads what follows a signZones.
func (d *decoder) zones() (t tried) {
	for n := d.arrayLen(); n > 0 && d.err == nil; n-- {
		t.rezoned = append(t.rezoned, d.time())
	}
	t.data = d.bytes()
	return t
}

// rezone replaces each time in v that is the same instant as one of times with that one. Of several,
// it takes the one with the same offset.
func rezone(v reflect.Value, p *plan, times []time.Time) {
	if len(times) == 0 {
		return
	}
	type instantAndOffset struct {
		instant time.Time
		offset  int
	}
	const anyOffset = math.MaxInt
	stored := make(map[instantAndOffset]time.Time, 2*len(times))
	for _, at := range times {
		_, offset := at.Zone()
		stored[instantAndOffset{at.UTC(), offset}] = at
		stored[instantAndOffset{at.UTC(), anyOffset}] = at
	}
	rewrite(v, p, func(v reflect.Value, p *plan) bool {
		if p.form != formTime {
			return true
		}
		decoded := timeIn(v)
		_, offset := decoded.Zone()
		at, found := stored[instantAndOffset{decoded.UTC(), offset}]
		if !found {
			at, found = stored[instantAndOffset{decoded.UTC(), anyOffset}]
		}
		if found {
			*decoded = at
		}
		return false
	})
}
