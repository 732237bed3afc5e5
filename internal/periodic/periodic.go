// Package periodic runs a server's background chores.
package periodic

import (
	"context"
	"log/slog"
	"time"
)

// Run calls do at once, and again after each pause, until ctx ends. It logs
// failures, of a frequent chore only the first in a row, and carries on.
func Run(ctx context.Context, pause time.Duration, log *slog.Logger, name string, do func(context.Context) error) {
	for failing := false; ; {
		err := do(ctx)
		if err != nil && ctx.Err() == nil && (!failing || pause >= time.Minute) {
			log.Warn(name+" failed", "error", err, "retry_in", pause)
		}
		failing = err != nil
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}
