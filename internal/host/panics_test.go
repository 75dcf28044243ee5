package host

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"testing"
)

func TestAnErrorWhoseMethodsPanicIsReplaced(t *testing.T) {
	if got := UsableError("it", fmt.Errorf("wrapped: %w", (*fs.PathError)(nil))); !strings.Contains(got.Error(), "whose methods panic") {
		t.Errorf("got %v", got)
	}
	if got := UsableError("it", io.EOF); !errors.Is(got, io.EOF) || UsableError("it", nil) != nil {
		t.Errorf("a sound error became %v", got)
	}
}
