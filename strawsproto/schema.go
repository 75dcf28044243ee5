package strawsproto

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
)

// Schema implements [straws.SchemaCodec]. Stored entries carry a hash of its text,
// so that must stay the same from release to release.
func (codec) Schema(t reflect.Type) (string, error) {
	var b strings.Builder
	for depth := 0; depth < 32 && (t.Kind() == reflect.Slice || t.Kind() == reflect.Map); depth++ {
		switch {
		case t.Kind() == reflect.Slice:
			b.WriteString("[]")
		case isProtoKey(t.Key()):
			fmt.Fprintf(&b, "map[%v]", t.Key().Kind())
		default:
			return "", fmt.Errorf("strawsproto needs map keys that are strings, integers or booleans, not %v", t.Key())
		}
		t = t.Elem()
	}
	var descriptor protoreflect.MessageDescriptor
	if t.Kind() == reflect.Pointer {
		if m := messageOf(reflect.New(t.Elem())); m != nil {
			descriptor = m.ProtoReflect().Descriptor()
		}
	}
	if descriptor == nil {
		return "", fmt.Errorf("strawsproto stores pointers to generated messages, alone or in slices and maps, and %v is not one", t)
	}
	describe(&b, descriptor, map[protoreflect.FullName]bool{})
	return b.String(), nil
}

func isProtoKey(t reflect.Type) bool {
	zero := reflect.Zero(t)
	isInteger := zero.CanInt() || zero.CanUint()
	return isInteger || t.Kind() == reflect.String || t.Kind() == reflect.Bool
}

// describe spells out all that bears on what a message's bytes mean.
func describe(b *strings.Builder, message protoreflect.MessageDescriptor, seen map[protoreflect.FullName]bool) {
	b.WriteString(string(message.FullName()))
	if seen[message.FullName()] {
		return
	}
	seen[message.FullName()] = true
	fields := make([]protoreflect.FieldDescriptor, message.Fields().Len())
	for i := range fields {
		fields[i] = message.Fields().Get(i)
	}
	slices.SortFunc(fields, func(a, b protoreflect.FieldDescriptor) int { return cmp.Compare(a.Number(), b.Number()) })
	b.WriteString("{")
	for _, f := range fields {
		fmt.Fprintf(b, "%d %s %d %d %t ", f.Number(), f.Name(), f.Cardinality(), f.Kind(), f.HasPresence())
		if oneof := f.ContainingOneof(); oneof != nil {
			fmt.Fprintf(b, "in %s ", oneof.Name())
		}
		if f.HasDefault() {
			fmt.Fprintf(b, "default %q ", fmt.Sprint(f.Default().Interface()))
		}
		if f.Message() != nil {
			describe(b, f.Message(), seen)
		}
		for i := 0; f.Enum() != nil && i < f.Enum().Values().Len(); i++ {
			fmt.Fprintf(b, "%s=%d,", f.Enum().Values().Get(i).Name(), f.Enum().Values().Get(i).Number())
		}
		b.WriteString(";")
	}
	b.WriteString("}")
}
