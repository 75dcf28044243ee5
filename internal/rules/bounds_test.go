package rules_test

import "slices"

// bounds has the scenarios that each value of -bound adds. docs/testing.md gives their sizes.
var bounds = [][]string{
	slices.Concat(
		// Two callers in two processes, with an invalidation or a fault, and in a refresh with both.
		every("a1 b1", "cold|due", "Delete@C|DeleteTag@C|Set@C|MarkStale@C|late|doubled|death"),
		every("a1 b1 cold", "hints|may-fail hints|may-close hints|limit may-leave|Remove@C death|breaker Delete@C"),
		every("a1 b1 due Delete@C", "late|doubled|death"),
		// Two callers in one process.
		every("a1 a2 cold", "Remove@B doubled|added-tag DeleteTag@B"),
		every("a1 a2 cold", "Set@B Delete@B|Delete@A outage two-faults"),
		every("a1 a2 crowded", "DeleteTag@B added-tag|may-fail"),
		every("a1 a2 cold foreground may-leave may-fail added-tag outage two-faults"),
		// A winner that waits for its closure, or leaves at any point.
		every("a1 due foreground", "b1|a2", "may-fail|may-leave|may-hurry|may-leave Delete@C"),
		every("a1 a2 cold foreground may-leave", "limit|hints b1"),
		// A load that is for its own caller's transaction, and one that no old value may stand in for.
		every("a1 a2 foreground", "cold b1|due b1|crowded", "transaction"),
		every("a1 a2 foreground may-refuse", "due|expired stale b1"),
		// Callers that have an old value, which may stand in or not.
		every("a1 a2 expired may-fail may-hurry"),
		every("a1 expired stale may-fail may-hurry", "a2|b1|limit may-close|Delete@B outage|failing foreground a2|failing DeleteTag@B may-leave"),
		// One caller, and more that happens to it.
		every("a1 cold Delete@B", "Set@B Delete@C late|Delete@B renewals pause|Delete@B added-tag may-fail|not-found"),
		every("a1", "cold|due", "renewals may-fail added-tag DeleteTag@B late"),
		every("a1 crowded Delete@B renewals"),
	),
	slices.Concat(
		// Three callers and a Delete. This is the largest, so it goes first.
		every("a1 a2 b1 cold Delete@C"),
		// Two callers in two processes, with an invalidation and a fault.
		every("a1 b1 cold Delete@C", "late|doubled|death"),
		every("a1 b1", "cold|due", "DeleteTag@C|Set@C|MarkStale@C", "late|doubled|death"),
		every("a1 b1", "cold|due|expired", "Delete@A|DeleteTag@C|Set@C|MarkStale@C", "hints"),
		every("a1 a2 crowded Delete@B renewals"),
		every("a1 b1 expired stale may-fail may-hurry", "Delete@C|failing hints|death"),
		every("a1 b1 due foreground may-leave", "DeleteTag@C|Set@C|MarkStale@C|late|doubled|death"),
		// Three processes with a caller each.
		every("a1 b1 c1", "cold|due", "hints|death|may-fail"),
	),
	slices.Concat(
		// Three processes and a fault. These and the next are the largest, so they go first.
		every("a1 b1 c1 cold", "late|pause|doubled"),
		// Three callers and the other invalidations. A cold key with DeleteTag is left out: it needs over 19 GiB.
		every("a1 a2 b1 due DeleteTag@C"),
		every("a1 a2 b1", "cold|due", "Set@C|MarkStale@C|Remove@C"),
		// Two callers, with other entries and more kinds of fault.
		every("a1 b1", "expired|cold added-tag|due not-found", "Delete@A|DeleteTag@C|Set@C|MarkStale@C", "late|doubled|death|pause|eviction|outage"),
		// Two invalidations, or two faults.
		every("a1 b1 cold", "Delete@C Delete@C|Set@C Delete@C|late doubled death two-faults"),
	),
}
