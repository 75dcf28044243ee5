package codec

import (
	"fmt"
	"reflect"
	"strings"
)

// Identity spells out t so that no other type has the same text, as far as package reflect can tell.
func Identity(t reflect.Type) string { return describe(planOf(t), true) }

// describe spells out the names, tags, kinds and marshalers of all that can be stored of p. Stored
// entries carry a hash of this text, so it must stay the same from release to release.
func describe(p *plan, withPackages bool) string {
	d := describer{withPackages: withPackages, seen: map[described]int{}}
	d.add(p, false)
	return d.text.String()
}

type describer struct {
	text         strings.Builder
	withPackages bool
	seen         map[described]int
}

type described struct {
	plan    *plan
	private bool
}

func (d *describer) add(p *plan, private bool) {
	if n, ok := d.seen[described{p, private}]; ok {
		fmt.Fprintf(&d.text, "#%d", n)
		return
	}
	d.seen[described{p, private}] = len(d.seen)
	if d.withPackages {
		d.text.WriteString(p.Type.PkgPath() + ".")
	}
	fmt.Fprintf(&d.text, "%s:%s(", p.Type.Name(), p.Type.Kind())
	if p.own != nil {
		d.text.WriteString(p.own.name + ",")
	}
	switch p.form {
	case formArray:
		fmt.Fprintf(&d.text, "%d,", p.Type.Len())
		d.add(p.elem(), private)
	case formSlice:
		d.add(p.elem(), private)
	case formMap:
		d.add(p.key(), private)
		d.add(p.elem(), private)
	case formPointer:
		if !private {
			d.add(p.elem(), false)
		}
	case formStruct:
		for _, f := range p.fields {
			fmt.Fprintf(&d.text, "%s,%t,%q,", f.name, p.Type.Field(f.index).Anonymous, f.tag)
			d.add(f.plan, private || f.private)
		}
	default:
	}
	d.text.WriteByte(')')
}
