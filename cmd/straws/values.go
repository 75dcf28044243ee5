package main

import (
	"strconv"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"
)

// asPage returns a readable form of a value that strawshttp stored.
func asPage(value any) (page map[string]any, ok bool) {
	fields, _ := value.([]any)
	if len(fields) != 9 {
		return nil, false
	}
	pass, isBool := fields[0].(bool)
	status, isNumber := fields[1].(int64)
	header, hasHeader := fields[2].(map[string]any)
	switch {
	case !isBool || !isNumber:
		return nil, false
	case pass && (status == 0 && fields[2] == nil || header["Date"] != nil):
		page = map[string]any{"pass": "its responses cannot be shared, so requests go straight to the handler"}
		if flags, _ := fields[6].(map[string]any); flags["because"] != nil {
			page["because"] = flags["because"]
		}
		return page, true
	}
	page = map[string]any{"status": status, "header": header, "body": fields[3]}
	return page, hasHeader && header["Date"] != nil
}

// protoFields returns the fields of a lone message from strawsproto, or nil.
func protoFields(data []byte) map[string][]any {
	length, size := protowire.ConsumeVarint(data)
	if size < 0 || length != uint64(len(data)-size)+1 {
		return nil
	}
	fields := map[string][]any{}
	for data = data[size:]; len(data) > 0; data = data[size:] {
		number, kind, tagSize := protowire.ConsumeTag(data)
		_, _, size = protowire.ConsumeField(data)
		if size < 0 {
			return nil
		}
		var value any = data[tagSize:size]
		if n, _ := protowire.ConsumeVarint(data[tagSize:]); kind == protowire.VarintType {
			value = n
		} else if text, _ := protowire.ConsumeBytes(data[tagSize:]); kind == protowire.BytesType && utf8.Valid(text) {
			value = string(text)
		}
		name := strconv.Itoa(int(number))
		fields[name] = append(fields[name], value)
	}
	return fields
}
