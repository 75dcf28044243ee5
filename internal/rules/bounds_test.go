package rules_test

import "slices"

var bounds = [][]string{
	slices.Concat(every("a1 b1", "cold|due", "|Delete@C", "|late|doubled|death")),
}
