package codec

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"
)

// mapEntry is a key and its element.
type mapEntry struct{ key, elem reflect.Value }

// maps compares two maps of one length. A key may come back unequal and yet be the
// same, as a time in another zone or a pointer does. Those are paired by their likeness.
func (c *comparer) maps(a, b reflect.Value) {
	var unpaired map[string][]mapEntry
	for key, elem := range a.Seq2() {
		if other := b.MapIndex(key); other.IsValid() {
			c.within("[]", elem, other)
			continue
		}
		if unpaired == nil {
			unpaired = c.format.byLikeness(b, a)
		}
		before := mapEntry{key, elem}
		likeness := string(c.format.appendLikeness(nil, key, 0))
		alike := unpaired[likeness]
		if len(alike) == 0 {
			if c.format != customFormat || scalar(key.Kind()) {
				c.note(&c.Changed, " (a key)")
			}
			continue
		}
		i := max(slices.IndexFunc(alike, func(after mapEntry) bool { return len(alike) == 1 || c.wouldPass(before, after) }), 0)
		c.entries(before, alike[i])
		unpaired[likeness] = slices.Delete(alike, i, i+1)
	}
}

func (c *comparer) entries(a, b mapEntry) {
	c.within("[key]", a.key, b.key)
	c.within("[]", a.elem, b.elem)
}

func (c *comparer) wouldPass(a, b mapEntry) bool {
	trial := comparer{format: c.format, exact: c.exact, path: slices.Clip(c.path), seen: maps.Clone(c.seen)}
	trial.entries(a, b)
	return trial.Changed == ""
}

// byLikeness returns the entries of m whose keys are not in except.
func (f *format) byLikeness(m, except reflect.Value) map[string][]mapEntry {
	entries := map[string][]mapEntry{}
	for key, elem := range m.Seq2() {
		if !except.MapIndex(key).IsValid() {
			likeness := string(f.appendLikeness(nil, key, 0))
			entries[likeness] = append(entries[likeness], mapEntry{key, elem})
		}
	}
	return entries
}

// appendLikeness spells out the parts of a map's key that no documented conversion changes.
func (f *format) appendLikeness(text []byte, v reflect.Value, depth int) []byte {
	const deep = 8 // beyond it, keys are told apart by trial
	if !v.IsValid() || depth > deep {
		return text
	}
	switch p := f.plan(v.Type()); {
	case v.Type() == timeType:
		return pointerTo(v).Interface().(*time.Time).UTC().AppendFormat(text, time.RFC3339Nano)
	case p.own.encoder != nil:
		if _, decoded, err := f.byMethods(v); err == nil {
			data, _, _ := RoundTrip(decoded, p.own.encode, p.own.decode)
			text = append(text, data...)
		}
	case v.Kind() == reflect.Interface:
		return f.appendLikeness(text, reflect.ValueOf((&simplifier{format: msgpackFormat}).simplify(v, 0)), depth+1)
	case v.Kind() == reflect.Pointer:
		return f.appendLikeness(text, v.Elem(), depth+1)
	case v.Kind() == reflect.Array:
		for i := range v.Len() {
			text = append(f.appendLikeness(text, v.Index(i), depth+1), 0)
		}
	case v.Kind() == reflect.Struct:
		v = pointerTo(v).Elem()
		for _, i := range p.fields {
			text = append(f.appendLikeness(text, v.Field(i), depth+1), 0)
		}
	case scalar(v.Kind()):
		return fmt.Append(text, v)
	}
	return text
}
