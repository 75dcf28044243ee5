package entry

import "slices"

// Distinct returns a sorted copy of the names in lists, without repeats.
func Distinct(lists ...[]string) []string {
	all := slices.Concat(lists...)
	slices.Sort(all)
	return slices.Compact(all)
}

// Includes reports whether sorted has every name in wanted.
func Includes(sorted, wanted []string) bool {
	for _, name := range wanted {
		if _, found := slices.BinarySearch(sorted, name); !found {
			return false
		}
	}
	return true
}
