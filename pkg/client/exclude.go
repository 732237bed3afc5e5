package client

import (
	"fmt"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

type exclusion struct {
	glob        string // of the whole path from the source
	foldersOnly bool
}

type exclusions []exclusion

func parseExclusions(patterns []string) (list exclusions, _ error) {
	for _, pattern := range patterns {
		glob := strings.TrimRight(pattern, "/")
		e := exclusion{strings.TrimLeft(strings.TrimPrefix(glob, "./"), "/"), glob != pattern}
		if e.glob == "" || strings.HasPrefix(pattern, "!") || !doublestar.ValidatePattern(e.glob) {
			return nil, fmt.Errorf("%q is not a pattern to exclude; write one like '*.tmp', 'cache/' or '/var/**/log', and '\\' before a '!', '[' or '{' that stands for itself", pattern)
		}
		if !strings.Contains(glob, "/") {
			e.glob = "**/" + e.glob
		}
		list = append(list, e)
	}
	return list, nil
}

func (list exclusions) match(path string, folder bool) bool {
	for _, e := range list {
		if (folder || !e.foldersOnly) && doublestar.MatchUnvalidated(e.glob, path) {
			return true
		}
	}
	return false
}
