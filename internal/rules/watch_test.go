package rules_test

import (
	"testing"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/rules"
)

func TestAFlightAtAFullGateDoesNotHurryForATicketThatHasLapsed(t *testing.T) {
	const now entry.Millis = 1_000_000
	terms := &rules.Terms{Settings: &rules.Settings{Lease: 2 * time.Second}, Timeout: time.Minute}
	gate := entry.ParseGate(nil)
	for ticket := uint64(2); gate.FullUntil(now, now+terms.Horizon()) == 0; ticket += 2 {
		gate.Enter(ticket, 1, now, 2000, now+terms.Horizon())
	}
	view := rules.View{Crowded: true, Gate: gate.Head()}
	view.Ticket = 100
	view.LeaseEnd = now - 1

	f := rules.Flight{Terms: terms, State: rules.Reading, Seen: view, Waiting: 1, Urgent: 1}
	effects := f.Step(&rules.FlightEvent{Kind: rules.Saw, View: &view}, &rules.Facts{Now: now, Random: 1})
	if f.State != rules.Watching || effects.Until < 5*time.Millisecond {
		t.Errorf("it is %v for %v, want Watching until the next poll", f.State, effects.Until)
	}
}
