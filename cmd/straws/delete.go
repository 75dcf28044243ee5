package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws/internal/entry"
)

// deletion is the result of delete and delete-tag.
type deletion struct {
	Namespace string   `json:"namespace"`
	Keys      []string `json:"keys,omitempty"`
	Tags      []string `json:"tags,omitempty"`
	// Found has what was there for each of those: for a key a state of inspect, and for
	// a tag "present" or "absent". It is "unknown" if that could not be read.
	Found []string `json:"found"`
	// InUse says whether the namespace showed any sign of a client.
	InUse bool `json:"namespace_in_use"`
}

const unknown = "unknown"

func declareDelete(byTag bool) func(*flag.FlagSet) action {
	return func(flags *flag.FlagSet) action {
		return declareOnClient(flags, func(ctx context.Context, t target, names []string) (report, error) {
			// Whatever is found, all are invalidated: there may be local copies, or loads under way.
			d := deletion{Namespace: t.namespace, InUse: t.inUse(ctx)}
			if byTag {
				d.Tags = names
				d.Found = statesOf(ctx, names, t.stateOfTag)
				return d, t.client.DeleteTag(ctx, names...)
			}
			d.Keys = names
			d.Found = statesOf(ctx, names, t.stateOfKey)
			return d, t.client.Delete(ctx, names...)
		})
	}
}

func (t target) inUse(ctx context.Context) bool {
	return !errors.Is(t.rdb.Get(ctx, entry.NewKeyspace(t.namespace).Generation).Err(), redis.Nil)
}

// statesOf stops asking after an error, so that a failing server does not hold the deletion up.
func statesOf(ctx context.Context, names []string, stateOf func(context.Context, string) (string, error)) []string {
	states := make([]string, len(names))
	var err error
	for i, name := range names {
		if err == nil {
			states[i], err = stateOf(ctx, name)
		}
		if err != nil {
			states[i] = unknown
		}
	}
	return states
}

func (t target) stateOfKey(ctx context.Context, key string) (string, error) {
	in, err := t.client.Inspect(ctx, key)
	return in.State, err
}

func (t target) stateOfTag(ctx context.Context, tag string) (string, error) {
	keys := entry.NewKeyspace(t.namespace)
	version, err := t.rdb.Get(ctx, keys.Tag(tag)).Bytes()
	switch {
	case err != nil && !errors.Is(err, redis.Nil):
		return "", err
	case entry.ParseVersion(version).ID == 0:
		return "absent", nil
	}
	return "present", nil
}

// The lines for a key and for a tag, by what was found.
var (
	keyLines = map[string]string{
		"fresh":       "deleted the key %q",
		"due":         "deleted the key %q",
		"refreshing":  "deleted the key %q; the refresh under way will not be stored",
		"expired":     "deleted the key %q, which had expired",
		"damaged":     "deleted the key %q, which was damaged",
		"loading":     "the key %q was being loaded; that load will not be stored",
		"invalidated": "the key %q had no value any more, after an invalidation of a tag or a reset",
		"absent":      "nothing was cached under the key %q",
		unknown:       "invalidated the key %q, but could not read what it had",
	}
	tagLines = map[string]string{
		"present": "deleted the tag %q",
		"absent":  "nothing was cached with the tag %q",
		unknown:   "invalidated the tag %q, but could not read whether it was in use",
	}
)

func (d deletion) text() string {
	names := d.Keys
	lines := keyLines
	if d.Tags != nil {
		names = d.Tags
		lines = tagLines
	}
	var b strings.Builder
	pattern := false
	for i, name := range names {
		fmt.Fprintf(&b, lines[d.Found[i]]+"\n", name)
		pattern = pattern || d.Found[i] == "absent" && strings.ContainsAny(name, "*?[")
	}
	if pattern {
		b.WriteString("\nKeys and tags are taken as they are, never as patterns. To remove many values, use delete-tag with a tag that they share, or reset.\n")
	}
	if !d.InUse {
		b.WriteString("\n" + unusedNamespace(d.Namespace))
	}
	return b.String()
}

func unusedNamespace(namespace string) string {
	return fmt.Sprintf("Nothing was cached in the namespace %q. If you expected something, check --namespace.\n", namespace)
}
