package main

import (
	"context"
	"flag"
	"fmt"
	"strings"

	"github.com/drawstraws/straws/internal/entry"
)

// deletion is the result of delete and delete-tag.
type deletion struct {
	Namespace string   `json:"namespace"`
	Keys      []string `json:"keys,omitempty"`
	Tags      []string `json:"tags,omitempty"`
	// InUse says whether the namespace showed any sign of a client.
	InUse bool `json:"namespace_in_use"`
}

func declareDelete(byTag bool) func(*flag.FlagSet) action {
	return func(flags *flag.FlagSet) action {
		return declareOnClient(flags, func(ctx context.Context, t target, names []string) (report, error) {
			d := deletion{Namespace: t.namespace, InUse: t.rdb.Get(ctx, entry.NewKeyspace(t.namespace).Generation).Err() == nil}
			if byTag {
				d.Tags = names
				return d, t.client.DeleteTag(ctx, names...)
			}
			d.Keys = names
			return d, t.client.Delete(ctx, names...)
		})
	}
}

func (d deletion) text() string {
	var b strings.Builder
	for _, key := range d.Keys {
		fmt.Fprintf(&b, "deleted the key %q\n", key)
	}
	for _, tag := range d.Tags {
		fmt.Fprintf(&b, "deleted the tag %q\n", tag)
	}
	if !d.InUse {
		fmt.Fprintf(&b, "\nNothing was cached in the namespace %q. If you expected something, check --namespace.\n", d.Namespace)
	}
	return b.String()
}
