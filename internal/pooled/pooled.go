// Package pooled makes it safe to keep a context that a web framework reuses for
// its next request. It knows gin's, without importing gin.
package pooled

import (
	"context"
	"reflect"
)

// ginKey is the key for which a *gin.Context returns itself.
const ginKey = "_gin-gonic/gin/contextkey"

// Detach returns a context with the values of ctx that stays as it is when the
// request has ended. Call it while the request is still under way.
func Detach(ctx context.Context) context.Context {
	pooled, ok := ctx.Value(ginKey).(context.Context)
	if !ok || reflect.TypeOf(pooled).Kind() != reflect.Pointer {
		return ctx
	}
	method := reflect.ValueOf(pooled).MethodByName("Copy")
	if !method.IsValid() || method.Type().NumIn() != 0 || method.Type().NumOut() != 1 {
		return ctx
	}
	copied, ok := method.Call(nil)[0].Interface().(context.Context)
	if !ok {
		return ctx
	}
	return rebuild(ctx, pooled, copied)
}

// rebuild returns ctx with copied in the place of pooled. Callers wrap a context
// in others, and the only way to their values leads through the pooled one. So
// each wrapper is made again. One that cannot be is left out, with its values.
func rebuild(ctx, pooled, copied context.Context) context.Context {
	if ctx == pooled {
		return copied
	}
	layer := reflect.Indirect(reflect.ValueOf(ctx))
	if layer.Kind() != reflect.Struct {
		return copied
	}
	if !layer.CanAddr() {
		layer = clone(layer)
	}
	standard := layer.Type().PkgPath() == "context"
	path := parentIn(layer)
	if path == nil && standard {
		return ctx // the root of the chain
	} else if path == nil {
		return copied
	}
	parent := reflect.ValueOf(rebuild(open(layer.FieldByIndex(path)).Interface().(context.Context), pooled, copied))

	if standard {
		key, value := layer.FieldByName("key"), layer.FieldByName("val")
		if !key.IsValid() || !value.IsValid() {
			return parent.Interface().(context.Context) // it only cancels
		}
		held := open(value).Interface()
		if held == any(pooled) {
			held = copied
		}
		return context.WithValue(parent.Interface().(context.Context), open(key).Interface(), held)
	}
	layer = clone(layer)
	field := open(layer.FieldByIndex(path))
	if !parent.Type().AssignableTo(field.Type()) {
		return copied
	}
	if field.Set(parent); reflect.TypeOf(ctx).Kind() == reflect.Pointer {
		layer = layer.Addr()
	}
	return layer.Interface().(context.Context)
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
