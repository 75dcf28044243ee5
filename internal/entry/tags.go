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

// Without returns the names that are not in sorted. It may return names itself.
func Without(names, sorted []string) []string {
	if len(sorted) == 0 {
		return names
	}
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		_, found := slices.BinarySearch(sorted, name)
		return found
	})
}

// Overlap reports whether sorted has any of names.
func Overlap(sorted, names []string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return Includes(sorted, []string{name}) })
}
