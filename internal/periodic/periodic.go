// Package periodic runs a server's background chores.
package periodic

import (
	"context"
	"log/slog"
	"time"
)

// Run calls do at once, and again after each pause, until ctx ends. It logs
// failures and carries on.
func Run(ctx context.Context, pause time.Duration, log *slog.Logger, name string, do func(context.Context) error) {
	for {
		if err := do(ctx); err != nil && ctx.Err() == nil {
			log.Warn(name+" failed", "error", err, "retry_in", pause)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}
