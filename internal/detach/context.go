package detach

import (
	"context"
	"reflect"
	"slices"
	"strings"
	"unsafe"
	"weak"
)

// This file makes it safe to keep a context that a web framework reuses for
// its next request. It knows gin's, fasthttp's and Fiber's, and the route that chi
// puts in a context, without importing any of them.

// ginKey is the key for which a *gin.Context returns itself.
const ginKey = "_gin-gonic/gin/contextkey"

// deepestChain bounds the walks through wrappers, since one may refer to itself.
const deepestChain = 10_000

// Context returns a context with the values of ctx that stays as it is when the
// request has ended. Call it while the request is still under way.
func Context(ctx context.Context) context.Context {
	r := rebuilder{}
	if pooled, ok := ctx.Value(ginKey).(context.Context); ok && reflect.TypeOf(pooled).Kind() == reflect.Pointer {
		if method := reflect.ValueOf(pooled).MethodByName("Copy"); method.IsValid() && method.Type().NumIn() == 0 && method.Type().NumOut() == 1 {
			r.pooled = pooled
			r.copied, _ = method.Call(nil)[0].Interface().(context.Context)
		}
	}
	ctx, _ = r.rebuild(ctx)
	// Any context may hold a string that points into the request's buffer. A copy
	// on top spares it the rebuilding.
	for _, key := range r.keys {
		if value := ctx.Value(key); Within(&value) {
			ctx = context.WithValue(ctx, key, value)
		}
	}
	return ctx
}

// rebuilder replaces the pooled parts of a context. Copied is nil unless there is one of gin's.
type rebuilder struct {
	pooled, copied context.Context
	depth          int
	keys           []any // of the values that hold strings
}

// safeValue returns a value of a context, or a copy if it is pooled.
func (r *rebuilder) safeValue(value any) (_ any, changed bool) {
	v := reflect.ValueOf(value)
	switch {
	case v.Kind() != reflect.Pointer || v.IsNil():
		return value, false
	case r.copied != nil && value == any(r.pooled):
		return r.copied, true
	case v.Type().Elem().Name() == "Context" && strings.HasPrefix(v.Type().Elem().PkgPath(), "github.com/go-chi/chi"):
		route := clone(v.Elem())
		cloneSlices(route)
		Within(route.Addr().Interface())
		return route.Addr().Interface(), true
	}
	return value, false
}

func cloneSlices(v reflect.Value) {
	for _, field := range v.Fields() {
		field = open(field)
		if field.Kind() == reflect.Struct {
			cloneSlices(field)
		} else if field.Kind() == reflect.Slice {
			field.Set(reflect.AppendSlice(reflect.Zero(field.Type()), field))
			if list, ok := field.Interface().([]string); ok {
				Strings(list)
			}
		}
	}
}

// rebuild returns ctx without its pooled parts, and whether it had any. Callers
// wrap a context in others, and the only way to the values of a wrapped one leads
// through them. So each wrapper above a pooled part is made again. One that cannot
// be is left out with its values, if it may lead to gin's.
func (r *rebuilder) rebuild(ctx context.Context) (_ context.Context, changed bool) {
	if r.copied != nil && ctx == r.pooled {
		return r.copied, true
	}
	r.depth++
	if r.depth > deepestChain {
		return ctx, false
	}
	if request := fasthttpRequest(ctx); request != nil {
		return valuesOf(request), true
	}
	fallback := ctx
	unsafeAsItIs := r.copied != nil
	if unsafeAsItIs {
		fallback = r.copied
	}
	layer := reflect.Indirect(reflect.ValueOf(ctx))
	if layer.Kind() != reflect.Struct {
		return fallback, unsafeAsItIs
	}
	if !layer.CanAddr() {
		layer = clone(layer)
	}
	standard := layer.Type().PkgPath() == "context"
	path := parentIn(layer)
	if path == nil && standard {
		return ctx, false // the root of the chain
	} else if path == nil {
		return fallback, unsafeAsItIs
	}
	parent, changed := r.rebuild(open(layer.FieldByIndex(path)).Interface().(context.Context))

	if standard && layer.Type().Name() == "valueCtx" {
		key := open(layer.FieldByName("key")).Interface()
		value, copied := r.safeValue(open(layer.FieldByName("val")).Interface())
		// To look up what holds a transaction would be to take that. No loader gets it after its request anyway.
		if Within(new(value)) && BondOf(value) == None && !slices.Contains(r.keys, key) {
			r.keys = append(r.keys, key)
		}
		if changed || copied {
			return context.WithValue(parent, key, value), true
		}
	}
	switch {
	case !changed:
		return ctx, false
	case standard:
		return parent, true // this layer only cancels
	}
	layer = clone(layer)
	field := open(layer.FieldByIndex(path))
	if !reflect.TypeOf(parent).AssignableTo(field.Type()) {
		return parent, true
	}
	field.Set(reflect.ValueOf(parent))
	if reflect.TypeOf(ctx).Kind() == reflect.Pointer {
		layer = layer.Addr()
	}
	return layer.Interface().(context.Context), true
}

// userValues is a *fasthttp.RequestCtx, whose values are Fiber's Locals too.
type userValues interface {
	VisitUserValuesAll(func(key, value any))
}

// fasthttpRequest returns ctx if it is fasthttp's, the one under it if it is Fiber's, or else nil.
func fasthttpRequest(ctx context.Context) userValues {
	if method := reflect.ValueOf(ctx).MethodByName("RequestCtx"); method.IsValid() {
		if t := method.Type(); t.NumIn() == 0 && t.NumOut() == 1 && t.Out(0).Implements(reflect.TypeFor[userValues]()) {
			if request := method.Call(nil)[0]; !request.IsZero() {
				return request.Interface().(userValues)
			}
		}
	}
	request, _ := ctx.(userValues)
	return request
}

// valuesOf returns a new context with the values of request.
func valuesOf(request userValues) context.Context {
	ctx := context.Background()
	request.VisitUserValuesAll(func(key, value any) {
		if key != nil && reflect.ValueOf(key).Comparable() { // no other can be looked up
			Within(&key)
			Within(&value)
			ctx = context.WithValue(ctx, key, value)
		}
	})
	return ctx
}

// Lineage is equal for contexts that are made from one other. It is zero for context.Background, which
// does not count as that other. It keeps none of them alive.
type Lineage weak.Pointer[byte]

// LineageOf returns that of ctx: the first context on the way to it that has an address.
func LineageOf(ctx context.Context) Lineage {
	var first unsafe.Pointer
	for range deepestChain {
		layer := reflect.ValueOf(ctx)
		if layer.Kind() == reflect.Pointer {
			first = layer.UnsafePointer()
			layer = layer.Elem()
		} else {
			layer = clone(layer)
		}
		if layer.Kind() != reflect.Struct {
			break
		}
		path := parentIn(layer)
		if path == nil {
			break
		}
		ctx = open(layer.FieldByIndex(path)).Interface().(context.Context)
	}
	return Lineage(weak.Make((*byte)(first)))
}

var contextType = reflect.TypeFor[context.Context]()

// parentIn returns the index of the field that holds the context which layer wraps.
func parentIn(layer reflect.Value) []int {
	for i := range layer.NumField() {
		switch field := layer.Field(i); field.Kind() {
		case reflect.Interface, reflect.Pointer:
			if field.Type().Implements(contextType) && !field.IsNil() {
				return []int{i}
			}
		case reflect.Struct:
			if path := parentIn(field); path != nil {
				return append([]int{i}, path...)
			}
		default:
		}
	}
	return nil
}

func clone(v reflect.Value) reflect.Value {
	c := reflect.New(v.Type()).Elem()
	c.Set(v)
	return c
}

// open gives access to a field that is not exported.
func open(field reflect.Value) reflect.Value {
	return reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Elem()
}
