package straws_test

import (
	"bytes"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
)

// One use of reflect's Method, or of MethodByName with a name that is not a constant, makes
// the linker keep every exported method in a user's program. That nearly doubles a small one.
func TestTheLinkerCanDropAProgramsUnusedMethods(t *testing.T) {
	t.Parallel()
	kept, err := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-dumpdep", "-o", filepath.Join(t.TempDir(), "linked"), "./testdata/linked").CombinedOutput()
	if err != nil || !bytes.Contains(kept, []byte("-> main.(*row).Used\n")) {
		t.Fatalf("%v: %.2000s", err, kept)
	}
	if bytes.Contains(kept, []byte("-> main.(*row).Unused\n")) {
		t.Errorf("an unused method is linked, because of %s", regexp.MustCompile(`(?m)^\S+ <ReflectMethod>`).FindAll(kept, 5))
	}
}
