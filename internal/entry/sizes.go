package entry

import (
	"errors"
	"fmt"
)

// ErrTooLarge is wrapped by the errors about all that is over a limit.
var ErrTooLarge = errors.New("straws: too large")

// These are far above real use. They keep a mistake from filling a server or its link.
const (
	// MaxKeyBytes bounds a key, a tag and a namespace.
	MaxKeyBytes = 16 << 10
	// MaxNameBytes bounds the name of a class, which labels its metrics and log lines.
	MaxNameBytes = 1 << 10

	// Every read of a value moves all its tags, and the key of each.
	maxTags     = 50_000
	maxTagBytes = 1 << 20
)

// CheckKeys returns an error if one of some keys or tags is too long. What says which they are.
func CheckKeys(what string, keys ...string) error {
	for _, key := range keys {
		if len(key) > MaxKeyBytes {
			return fmt.Errorf("%w: a %s of %d bytes, where the limit is %d", ErrTooLarge, what, len(key), MaxKeyBytes)
		}
	}
	return nil
}

// CheckTags returns an error if tags are more than one value may have, or if one is too long.
func CheckTags(tags []string) error {
	if err := CheckKeys("tag", tags...); err != nil {
		return err
	}
	bytes := 0
	for _, tag := range tags {
		bytes += len(tag)
	}
	return CheckTagTotals(len(tags), bytes)
}

// CheckTagTotals is CheckTags for so many tags, of so many bytes together.
func CheckTagTotals(count, bytes int) error {
	if count > maxTags || bytes > maxTagBytes {
		return fmt.Errorf("%w: %d tags of %d bytes in all for one value, where the limits are %d and %d",
			ErrTooLarge, count, bytes, maxTags, maxTagBytes)
	}
	return nil
}
