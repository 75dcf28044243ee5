package rig

import (
	"strings"
	"testing"
)

func TestPlayReplacesTheEffectsAndKeepsTheRest(t *testing.T) {
	got := PlayTranscript("# why\none two\n    outdated\n\nthree\n", strings.Fields)
	if want := "# why\none two\n    one\n    two\n\nthree\n    three\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
