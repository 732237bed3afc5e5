package agentcli

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

const (
	completionWait = 2 * time.Second
	maxCompletions = 500
)

// completeNames offers the stored names that continue what was typed, up to their next '/'.
func (a *agent) completeNames(cmd *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
	ctx, cancel := context.WithTimeout(cmd.Context(), completionWait)
	defer cancel()
	var names []string
	// A completion has no way to report an error, so it offers what it has found by then.
	_ = errors.Join(cli.ApplySettings(cmd), a.withVolume(cmd, func(v *client.Volume) error {
		_, err := v.List(ctx, typed, client.ListOptions{}, func(e client.Entry) error {
			rest, _ := strings.CutPrefix(e.Name, typed)
			next, _, deeper := strings.Cut(rest, "/")
			if deeper || e.Mode.IsDir() {
				next += "/"
			}
			if name := typed + next; cli.Line(name) == name && !slices.Contains(names, name) {
				names = append(names, name)
			}
			if len(names) == maxCompletions {
				return context.Canceled
			}
			return nil
		})
		return err
	}))
	if len(names) == 1 && strings.HasSuffix(names[0], "/") {
		return names, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func (a *agent) completeNameThenPath(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveDefault
	}
	return a.completeNames(cmd, args, typed)
}
