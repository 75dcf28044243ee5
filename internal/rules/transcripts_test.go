package rules_test

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/rules"
)

var stateNames = [rules.Done + 1]string{
	rules.New: "New", rules.Reading: "Reading", rules.Asking: "Asking", rules.Watching: "Watching", rules.Queued: "Queued",
	rules.Pinning: "Pinning", rules.Entering: "Entering", rules.Claiming: "Claiming",
	rules.Settling: "Settling", rules.Confirming: "Confirming", rules.Loading: "Loading", rules.Renewing: "Renewing",
	rules.Staying: "Staying", rules.Stamping: "Stamping", rules.Committing: "Committing", rules.Releasing: "Releasing",
	rules.Leaving: "Leaving", rules.Done: "Done",
}

func TestTranscripts(t *testing.T) {
	rig.CheckTranscripts(t, "testdata", func(t *testing.T, text string) string {
		got := replay(text)
		if strings.Contains(got, "IS BROKEN") || strings.Contains(got, "CANNOT HAPPEN") {
			t.Errorf("it has gone wrong:\n%s", got)
		}
		return got
	})
}

// ordinary is the verbs that "goes on" stands for: all but waiting and mishaps.
var ordinary = []string{"calls", "reads", "acts", "begins", "writes", "returns", "gets the reply", "pins", "stamps", "finds its leader gone"}

// replay returns a transcript with the effects that its events have.
func replay(text string) string {
	var w *world
	return rig.PlayTranscript(text, func(line string) (effects []string) {
		if scenario, ok := strings.CutPrefix(line, "given "); ok {
			w = newWorld(scenario)
			w.log = &effects
			w.say("the store has %s", w.describe(entryKey, w.entry.data))
			return effects
		}
		w.log = &effects
		actor, goesOn := strings.CutSuffix(line, " goes on")
		for moved := false; ; moved = true {
			moves := w.moves()
			i := slices.IndexFunc(moves, func(m move) bool {
				return !moved && m.actor+" "+m.verb == line ||
					goesOn && m.actor == actor && (slices.Contains(ordinary, m.verb) || m.verb == "wakes" && actor[0] >= 'a')
			})
			switch {
			case i >= 0:
				w = w.after(moves[i])
			case moved:
				return effects
			default:
				return []string{"THAT CANNOT HAPPEN NOW"}
			}
		}
	})
}

func (w *world) describeEffects(f *flight, effects *rules.Effects) string {
	var parts []string
	add := func(when bool, text string) {
		if when {
			parts = append(parts, text)
		}
	}
	add(effects.Notes&rules.TookOver != 0, "has taken over")
	add(effects.Notes&rules.DrawWon != 0, "has won the draw")
	add(effects.Notes&rules.DrawLost != 0, "has lost the draw")
	add(effects.Notes&rules.NotStored != 0, "is void")
	add(effects.Do == rules.Load, "runs the loader, which reads revision "+string(rune('0'+w.revision)))
	if o := f.Outcome; effects.Notes&rules.Answer != 0 {
		add(o.Result == nil, "has nothing for its callers")
		add(o.Result != nil, "answers its callers")
		add(o.Keep, "keeps the result")
	}
	if write := f.write; write != nil {
		add(write.Op == entry.Remove, "is to remove the entry")
		add(write.Op != entry.Remove && len(write.Value) == 0, "is to look at the entry")
		add(len(write.Value) > 0, "is to write "+w.describe(write.Key, write.Value))
	}
	if len(parts) == 0 {
		return ""
	}
	return ": it " + strings.Join(parts, " and ")
}

// checkDiagram compares the diagram in docs/code.md with the transitions that the check has seen.
func checkDiagram(t *testing.T) {
	page, err := os.ReadFile("../../docs/code.md")
	if err != nil {
		t.Fatal(err)
	}
	drawn := map[string]bool{}
	for _, arrow := range regexp.MustCompile(`(?m)^ +(\w+ --> \w+)`).FindAllSubmatch(page, -1) {
		drawn[string(arrow[1])] = true
	}
	stage := func(s rules.State) string {
		firsts := []rules.State{rules.New, rules.Queued, rules.Loading, rules.Stamping, rules.Done}
		n, _ := slices.BinarySearch(firsts, s+1)
		return []string{"watch", "claim", "lease", "commit", "Done"}[n-1]
	}
	seen := map[string]bool{}
	for from := range rules.Done {
		for to := range rules.Done + 1 {
			switch {
			case !transitions[from][to].Load() || from == to:
			case stage(from) == stage(to):
				seen[stateNames[from]+" --> "+stateNames[to]] = true
			default:
				seen[stage(from)+" --> "+stage(to)] = true
			}
		}
	}
	for arrow := range seen {
		if !drawn[arrow] {
			t.Errorf("docs/code.md lacks %s", arrow)
		}
	}
	for arrow := range drawn {
		if !seen[arrow] {
			t.Errorf("docs/code.md has %s, which never happened", arrow)
		}
	}
}
