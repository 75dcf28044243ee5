package codec

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"reflect"
	"unsafe"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// maxExpansion bounds the bytes that shared parts would add, if each were written wherever it is
// referred to. A kilobyte could stand for more than whoever walks the value will ever get through.
const maxExpansion = 256 << 20

// never is a decoder's borrowsFrom, if it copies all strings.
const never = math.MaxInt

// roomSize is the most memory that a short string keeps alive.
const roomSize = 128

var (
	errTooDeep = fmt.Errorf("the value is nested deeper than %d", MaxDepth)
	errTooVast = errors.New("the shared parts of the value expand to too much")
)

// decode reads what encode has written into v, which is zero and has an address. The data may
// be hostile: it can cause an error or a panic, but nothing fatal.
func decode(data []byte, v reflect.Value, p *plan, borrowsFrom int) error {
	d := decoder{wire: newWire(data), borrowsFrom: borrowsFrom, unclaimed: len(data)}
	d.value(v, p)
	return d.finish()
}

type decoder struct {
	wire
	// borrowsFrom is the length from which a string is not copied, but points into the data.
	borrowsFrom int
	// room is where short strings go, if it borrows. One allocation for each is most of the time of decoding.
	room []byte
	// unclaimed is the bytes that the elements of further slices and maps can have. So damaged data
	// gets no more memory than a sound value of its length could.
	unclaimed int
	depth     int
	deepest   int // that depth has been, with the shared parts below it

	blocks    []decodedBlock // by their numbers
	expansion int            // see maxExpansion
}

type decodedBlock struct {
	all reflect.Value // a slice or a map
	// bounds is the position before each element, and after the last. A map is one element. For bytes it has only the first.
	bounds []int
	height int
}

func (d *decoder) value(v reflect.Value, p *plan) {
	switch {
	case p.mayBeNil() && d.skips(msgpcode.Nil):
	case p.own != nil && !d.signed(signFields, 1):
		d.byMarshaler(v, p)
	case p.form <= formString:
		d.scalar(unsafe.Pointer(v.UnsafeAddr()), p.kind)
	case p.form == formTime:
		*timeIn(v) = d.time()
	case p.form == formLocation:
		v.Set(reflect.ValueOf(d.time().Location()))
	case p.form == formInterface:
		d.dynamic(v)
	default:
		d.composite(v, p)
	}
}

// scalar reads into the memory at. Most of a value is scalars, and a reflect.Value for each would slow every hit.
func (d *decoder) scalar(at unsafe.Pointer, kind reflect.Kind) {
	switch kind {
	case reflect.String:
		*(*string)(at) = d.string()
	case reflect.Bool:
		*(*bool)(at) = d.bool()
	case reflect.Int, reflect.Uint:
		*(*uint)(at) = uint(d.integer())
	case reflect.Int8, reflect.Uint8:
		*(*uint8)(at) = uint8(d.integer())
	case reflect.Int16, reflect.Uint16:
		*(*uint16)(at) = uint16(d.integer())
	case reflect.Int32, reflect.Uint32:
		*(*uint32)(at) = uint32(d.integer())
	case reflect.Int64, reflect.Uint64:
		*(*uint64)(at) = d.integer()
	case reflect.Float32:
		*(*float32)(at) = float32(d.float())
	case reflect.Float64:
		*(*float64)(at) = d.float()
	case reflect.Complex64:
		*(*complex64)(at) = complex64(d.complex())
	default:
		*(*complex128)(at) = d.complex()
	}
}

func (d *decoder) complex() complex128 {
	d.array(2)
	return complex(d.float(), d.float())
}

func (d *decoder) string() string {
	text := d.text()
	switch n := len(text); {
	case n >= d.borrowsFrom:
	case n == 0 || n > roomSize/4 || d.borrowsFrom == never:
		return string(text)
	default:
		if cap(d.room)-len(d.room) < n {
			d.room = make([]byte, 0, min(roomSize, n+len(d.rest())))
		}
		d.room = append(d.room, text...)
		text = d.room[len(d.room)-n:]
	}
	return unsafe.String(&text[0], len(text))
}

func (d *decoder) composite(v reflect.Value, p *plan) {
	outer := d.depth
	isNew := p.form > formArray && d.signed(signBlock, 3)
	shared := isNew || p.form > formArray && d.signed(signAgain, 3)
	if shared || p.nests() {
		d.depth++
		d.deepest = max(d.deepest, d.depth)
	}
	switch {
	case d.depth > MaxDepth:
		d.fail(errTooDeep)
	case p.form == formHandle:
		d.fail(errMalformed)
	case shared:
		d.reference(v, p, isNew)
	case p.form == formStruct:
		d.fields(v, p)
	case p.form == formMap:
		d.entries(v, p)
	case p.form != formPointer:
		d.elements(v, p, nil)
	case !p.nests() || d.array(1):
		v.Set(reflect.New(p.elem().Type))
		d.value(v.Elem(), p.elem())
	}
	d.depth = outer
}

func (d *decoder) fields(v reflect.Value, p *plan) {
	d.array(len(p.fields))
	start := unsafe.Pointer(v.UnsafeAddr())
	for i := 0; i < len(p.fields) && d.err == nil; i++ {
		switch f := &p.fields[i]; {
		case f.leftOut:
			d.expect(d.skips(msgpcode.Nil))
		case f.simple():
			d.scalar(unsafe.Add(start, f.offset), f.kind)
		default:
			d.value(f.of(v), f.plan)
		}
	}
}

// elements reads a slice or an array. If it is a block, it notes the bounds of that.
func (d *decoder) elements(v reflect.Value, p *plan, b *decodedBlock) {
	elem := p.elem()
	switch {
	case p.ofBytes() && p.form == formSlice:
		v.SetBytes(bytes.Clone(d.bytes()))
		return
	case p.ofBytes():
		data := d.bytes()
		d.expect(len(data) == v.Len())
		copy(v.Bytes(), data)
		return
	case p.form == formSlice:
		makeSlice(v, d.claim(d.arrayLen(), elem.leastBytes))
	default:
		d.array(v.Len())
	}
	for i := 0; i < v.Len() && d.err == nil; i++ {
		d.value(v.Index(i), elem)
		if b != nil {
			b.bounds = append(b.bounds, d.position())
		}
	}
}

// claim returns n, if the data has room for so many elements of this size.
func (d *decoder) claim(n, size int) int {
	if !d.expect(n <= d.unclaimed/size) {
		return 0
	}
	d.unclaimed -= n * size
	return n
}

// makeSlice gives v, which is nil, n elements. Unlike reflect.MakeSlice, it allocates once.
func makeSlice(v reflect.Value, n int) {
	if n == 0 {
		v.Set(reflect.MakeSlice(v.Type(), 0, 0))
		return
	}
	v.Grow(n)
	v.SetLen(n)
}

// position grows by the size of what is read, with its expansion.
func (d *decoder) position() int { return d.at + d.expansion }

var stringMapType = reflect.TypeFor[map[string]string]()

func (d *decoder) entries(v reflect.Value, p *plan) {
	n := d.claim(d.mapLen(), p.key().leastBytes+p.elem().leastBytes)
	if p.Type == stringMapType { // the commonest, which is twice as quick without reflection
		all := make(map[string]string, n)
		for ; n > 0 && d.err == nil; n-- {
			key := d.string()
			all[key] = d.string()
		}
		v.Set(reflect.ValueOf(all))
		return
	}
	v.Set(reflect.MakeMapWithSize(p.Type, n))
	key := reflect.New(p.Type.Key()).Elem()
	elem := reflect.New(p.Type.Elem()).Elem()
	for ; n > 0 && d.err == nil; n-- {
		d.value(key, p.key())
		d.value(elem, p.elem())
		v.SetMapIndex(key, elem)
		key.SetZero()
		elem.SetZero()
	}
}

// reference makes v refer into a block. That gets its number once it is whole, so no data can make a cycle.
func (d *decoder) reference(v reflect.Value, p *plan, isNew bool) {
	first := d.integer()
	count := d.integer()
	var b decodedBlock
	if isNew {
		b = d.block(p)
	} else if number := d.integer(); d.expect(number < uint64(len(d.blocks))) {
		b = d.blocks[number]
	}
	if d.err != nil {
		return
	}

	switch { // on a block of another type or length these panic, which is an error like any other
	case p.form == formMap:
		d.expect(count == 1)
		v.Set(b.all)
	case p.form == formSlice:
		v.Set(b.all.Slice3(int(first), int(first+count), int(first+count)))
	case d.expect(count == 1):
		v.Set(b.all.Index(int(first)).Addr())
	}
	if !isNew {
		d.repeat(&b, int(first), int(count))
	}
}

// repeat accounts for elements of b as if they had been written once more.
func (d *decoder) repeat(b *decodedBlock, first, count int) {
	if len(b.bounds) > 1 {
		count = b.bounds[first+count] - b.bounds[first]
	}
	d.expansion += count
	d.deepest = max(d.deepest, d.depth+b.height)
	switch {
	case d.expansion > maxExpansion:
		d.fail(errTooVast)
	case d.deepest > MaxDepth:
		d.fail(errTooDeep)
	}
}

// block reads the block that a value of p refers into.
func (d *decoder) block(p *plan) decodedBlock {
	b := decodedBlock{bounds: []int{d.position()}}
	outside := d.deepest
	d.deepest = d.depth
	if p.form == formMap {
		b.all = reflect.New(p.Type).Elem()
		d.entries(b.all, p)
		b.bounds = append(b.bounds, d.position())
	} else {
		b.all = reflect.New(reflect.SliceOf(p.Type.Elem())).Elem()
		d.elements(b.all, planOf(b.all.Type()), &b)
	}
	b.height = d.deepest - d.depth
	d.deepest = max(d.deepest, outside)
	d.blocks = append(d.blocks, b)
	return b
}

func (d *decoder) byMarshaler(v reflect.Value, p *plan) {
	var t tried
	if d.signed(signZones, 2) {
		t = d.zones()
	} else {
		t.data = d.bytes()
	}
	if d.err != nil {
		return
	}
	// The marshaler may keep the bytes, or change them.
	d.check(p.own.unmarshal(bytes.Clone(t.data), v.Addr().Interface()))
	rezone(v, p, t.rezoned)
}
