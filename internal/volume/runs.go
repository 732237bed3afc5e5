package volume

import (
	"strconv"
	"strings"
)

// FormatVersions writes strictly ascending versions as runs: "1-3, 7".
func FormatVersions(versions []uint64) string {
	var runs []string
	for first := 0; first < len(versions); {
		last := first
		for last+1 < len(versions) && versions[last+1] == versions[last]+1 {
			last++
		}
		run := strconv.FormatUint(versions[first], 10)
		if last > first {
			run += "-" + strconv.FormatUint(versions[last], 10)
		}
		runs = append(runs, run)
		first = last + 1
	}
	return strings.Join(runs, ", ")
}
