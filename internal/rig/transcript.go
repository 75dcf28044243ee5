package rig

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// This file runs the text files in which races are written down.
//
// A line at the margin is something that happens, and the indented lines under it
// are what follows from that. Lines that start with # explain. With -rewrite, a test
// writes the indented lines and does not compare them.

var rewrite = func() *bool {
	if !testing.Testing() { // the benchmarks have flags of their own
		return new(false)
	}
	return flag.Bool("rewrite", false, "write the effects into the transcripts")
}()

// Player makes one thing happen, and returns what follows from it.
type Player func(line string) []string

// PlayTranscript returns text with the effects that play gives for its lines.
func PlayTranscript(text string, play Player) string {
	var out strings.Builder
	for line := range strings.Lines(text) {
		if strings.HasPrefix(line, " ") {
			continue
		}
		out.WriteString(line)
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		for _, effect := range play(line) {
			out.WriteString("    " + effect + "\n")
		}
	}
	return out.String()
}

// CheckTranscripts runs a test for each transcript in dir. Replay returns what a text should be.
func CheckTranscripts(t *testing.T, dir string, replay func(t *testing.T, text string) string) {
	files, _ := filepath.Glob(filepath.Join(dir, "*.txt")) // the pattern is well formed
	if len(files) == 0 {
		t.Fatalf("%s has no transcripts", dir)
	}
	for _, file := range files {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".txt"), func(t *testing.T) {
			want, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			got := replay(t, string(want))
			if *rewrite {
				err = os.WriteFile(file, []byte(got), 0o600)
			} else if got != string(want) {
				t.Errorf("%s now goes like this:\n%s", file, got)
			}
			if err != nil {
				t.Fatal(err)
			}
		})
	}
}
