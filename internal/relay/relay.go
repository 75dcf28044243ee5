// Package relay is what strawspg needs of a straws.Client beyond its API. Its invalidations
// are safe in a table, so the client is to keep none of them: neither in its backlog, nor
// to repeat them.
package relay

import (
	"context"
	"log/slog"
	"time"

	"github.com/drawstraws/straws/internal/backlog"
)

// Client is a straws.Client as a relay sees it.
type Client struct {
	Namespace string
	OriginLag time.Duration
	Closed    <-chan struct{}
	// Invalidate makes one attempt at op, and returns an error for each name. Again says
	// that this is the repeat for OriginLag, which is not counted.
	Invalidate func(ctx context.Context, op backlog.Op, names []string, again bool) []error
	// Log writes to the client's logger.
	Log func(ctx context.Context, level slog.Level, message string, details ...slog.Attr)
}

// Of takes a *straws.Client, which this package cannot name. Package straws sets it.
var Of func(client any) Client
