package inline

import "testing"

func TestOnlyTheCallForItsKeyIsInline(t *testing.T) {
	call := &Call{Key: "page"}
	ctx := call.In(t.Context())
	if Of(ctx, "page") != call || Of(ctx, "a part of it") != nil || Of(t.Context(), "page") != nil {
		t.Error("the wrong calls are inline")
	}
}
