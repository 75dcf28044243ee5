package codec

import (
	"bytes"
	"reflect"
	"time"

	"github.com/vmihailenco/msgpack/v5"
)

// The default codec writes MessagePack that follows the type closely. docs/format.md has the table.

// A sign is the first element of an array that stands for something else. It is an extension
// of one byte, which no value is.
type sign byte

const (
	signTyped  sign = 1 + iota // [sign, id of the type, value]: what an interface holds
	signBlock                  // [sign, first, count, elements]: a reference into a block that is new
	signAgain                  // [sign, first, count, number of the block]: one into a block that is known
	signZones                  // [sign, times, bytes]: the bytes of a marshaler that drops the zones of these times
	signFields                 // [sign, value]: a value that does without its marshaler
	signWhole                  // [sign, value]: all that Msgpack.Marshal returns
)

// signExtension is the MessagePack extension type of signs.
const signExtension = 83

// maxEncoded is the most that Redis takes. It ends the encoding of a value that repeats itself without end.
const maxEncoded = 512 << 20

// encode returns v, which has an address, in the default encoding, or the first part that would not come back.
func encode(v reflect.Value, p *plan) ([]byte, *loss) {
	e := newEncoder()
	if l := e.run(v, p); l != nil {
		return nil, l
	}
	if l := e.value(v, p); l != nil {
		return nil, l
	}
	if len(e.numbers) > 0 { // only the decoder works out what shared parts expand to
		if err := decode(e.buf.Bytes(), reflect.New(p.Type).Elem(), p, never); err != nil {
			return nil, lose("would be too large if its shared parts were written out (%w): cache each part once", err)
		}
	}
	return e.buf.Bytes(), nil
}

type encoder struct {
	buf bytes.Buffer
	out *msgpack.Encoder // writes to buf, and so cannot fail
	survey

	at      where
	numbers map[*block]int // of the blocks that have been written; -1 while one is being written
	written int            // how many have been
}

func newEncoder() *encoder {
	e := &encoder{survey: survey{passesOver: isLeftOut, stopsAtOwn: true}}
	e.out = msgpack.NewEncoder(&e.buf)
	return e
}

// sign starts an array that has s and n more elements.
func (e *encoder) sign(s sign, n int) {
	_ = e.out.EncodeArrayLen(1 + n)
	_ = e.out.EncodeExtHeader(signExtension, 1)
	e.buf.WriteByte(byte(s))
}

func (e *encoder) value(v reflect.Value, p *plan) *loss {
	switch {
	case e.buf.Len() > maxEncoded:
		return tooVast()
	case p.mayBeNil() && v.IsZero(): // a marshaler is spared the zero value, which many refuse
		_ = e.out.EncodeNil()
		return nil
	case p.own != nil:
		return e.byMarshaler(v, p)
	}
	return e.byForm(v, p)
}

func (e *encoder) byForm(v reflect.Value, p *plan) *loss {
	switch p.form {
	case formBool:
		_ = e.out.EncodeBool(v.Bool())
	case formInt:
		_ = e.out.EncodeInt(v.Int())
	case formUint:
		_ = e.out.EncodeUint(v.Uint())
	case formFloat:
		e.float(v)
	case formComplex:
		_ = e.out.Encode([]float64{real(v.Complex()), imag(v.Complex())})
	case formString:
		_ = e.out.EncodeString(v.String())
	case formTime:
		return e.time(*timeIn(v))
	case formLocation:
		return e.time(time.Unix(0, 0).In(v.Interface().(*time.Location)))
	case formInterface:
		return e.dynamic(v.Elem())
	case formHandle:
		return lose("is a %v, which means nothing to another process: %s", p.Type.Kind(), leaveItOut)
	default:
		return e.composite(v, p)
	}
	return nil
}

func (e *encoder) float(v reflect.Value) {
	if v.Kind() == reflect.Float32 {
		_ = e.out.EncodeFloat32(float32(v.Float()))
	} else {
		_ = e.out.EncodeFloat64(v.Float())
	}
}

func (e *encoder) composite(v reflect.Value, p *plan) *loss {
	defer func(outer where) { e.at = outer }(e.at)
	var b *block
	if p.form > formArray {
		b = e.blockOf(v, p)
	}
	if b != nil || p.nests() {
		e.at.depth++
	}
	switch unfollowed := p.form == formPointer && e.at.private; {
	case e.at.depth > MaxDepth:
		return tooDeep()
	case unfollowed && (b == nil || !b.followed):
		return lose("is an unexported pointer, which may lead to a client or a secret: export the field, cache another type, or " + leaveItOut)
	case b != nil:
		return e.reference(v, p, b)
	}

	switch p.form {
	case formStruct:
		return e.fields(v, p)
	case formMap:
		return e.entries(v, p)
	case formPointer:
		if p.nests() { // a pointer to nil is not nil
			_ = e.out.EncodeArrayLen(1)
		}
		return e.value(v.Elem(), p.elem())
	default:
		return e.elements(v, p)
	}
}

func (e *encoder) fields(v reflect.Value, p *plan) *loss {
	_ = e.out.EncodeArrayLen(len(p.fields))
	private := e.at.private
	for i := range p.fields {
		f := &p.fields[i]
		e.at.private = private || f.private
		if f.leftOut {
			_ = e.out.EncodeNil()
		} else if l := e.value(f.of(v), f.plan); l != nil {
			return l.inField(f)
		}
	}
	return nil
}

func (e *encoder) elements(v reflect.Value, p *plan) *loss {
	if p.ofBytes() {
		e.bytes(v.Bytes())
		return nil
	}
	_ = e.out.EncodeArrayLen(v.Len())
	for i := range v.Len() {
		if l := e.value(v.Index(i), p.elem()); l != nil {
			return l.in("[]")
		}
	}
	return nil
}

func (e *encoder) bytes(data []byte) {
	_ = e.out.EncodeBytesLen(len(data))
	e.buf.Write(data)
}

func (e *encoder) entries(v reflect.Value, p *plan) *loss {
	_ = e.out.EncodeMapLen(v.Len())
	for key, elem := range entries(v) {
		if l := e.key(key, p.key()); l != nil {
			return l.in("[key]")
		}
		if l := e.value(elem, p.elem()); l != nil {
			return l.in("[]")
		}
	}
	return nil
}

// key writes the key of a map. To be found again, that has to come back the same for ==.
func (e *encoder) key(v reflect.Value, p *plan) *loss {
	start := e.buf.Len()
	if l := e.value(v, p); l != nil {
		return l
	}
	if p.own == nil && (p.form == formString || p.form < formFloat) {
		return nil
	}
	if back := reflect.New(p.Type).Elem(); decode(e.buf.Bytes()[start:], back, p, never) != nil || !back.Equal(v) {
		return lose("would not be found by the same key: use ids in place of pointers, and times in UTC")
	}
	return nil
}

// reference writes v, which refers into b. The first that does so writes all of b.
func (e *encoder) reference(v reflect.Value, p *plan, b *block) *loss {
	inner := spanOf(v, p)
	number, known := e.numbers[b]
	switch {
	case !b.linesUpWith(&inner):
		return lose("shares memory with a part of the value that has another type: give it a copy")
	case number < 0:
		return lose("points into a slice that it is part of: make the elements pointers, or link by ids")
	case known:
		e.sign(signAgain, 3)
	default:
		e.sign(signBlock, 3)
	}
	_ = e.out.EncodeUint(uint64((inner.begin() - b.begin()) / b.unit()))
	_ = e.out.EncodeUint(uint64(inner.size / b.unit()))
	if known {
		_ = e.out.EncodeInt(int64(number))
		return nil
	}

	if e.numbers == nil {
		e.numbers = map[*block]int{}
	}
	e.numbers[b] = -1
	var l *loss
	if b.isMap {
		l = e.entries(v, p)
	} else {
		all := reflect.SliceAt(b.of.Type, b.start, int(b.size/b.unit()))
		l = e.elements(all, planOf(all.Type()))
	}
	if l != nil && p.form == formPointer {
		l.steps = l.steps[:len(l.steps)-1] // the block is no slice to whoever reads the path
	}
	e.numbers[b] = e.written
	e.written++
	return l
}

// byMarshaler writes v as its type's own marshaler has it, if that gives v back.
// If it changes v but does not hide any of it, v does without it.
func (e *encoder) byMarshaler(v reflect.Value, p *plan) *loss {
	t := trialOf(p)
	tried, l := t.run(v, p)
	switch {
	case l == nil && len(tried.rezoned) > 0:
		return e.zones(tried)
	case l == nil:
		e.bytes(tried.data)
	case !tried.shares && tried.hidesNothing(v, p): // the survey has not been in it, and knows of no sharing
		e.sign(signFields, 1)
		return e.byForm(v, p)
	}
	return l
}
