//go:build race

package straws_test

// The race detector needs some hundred kilobytes for each goroutine.
const hugeHerd = 10_000
