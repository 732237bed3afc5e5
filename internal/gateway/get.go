package gateway

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"

	"github.com/holdfast-pdp/holdfast/pkg/client"
)

func (g *gateway) get(x *exchange) error {
	var options client.GetOptions
	if err := x.query(parameter{"version", &options.Version}); err != nil {
		return err
	}
	e, snapshot, err := g.volume.Stat(x.ctx, x.request.PathValue("name"), client.ListOptions{Version: options.Version})
	if err != nil {
		return err
	}
	if !e.Mode.IsRegular() {
		return refusal(http.StatusConflict, "%q is a folder or a link; GET /v1/files?prefix= lists", e.Name)
	}
	tag := fmt.Sprintf(`"%d"`, snapshot.Version)
	options.Version, options.Length = snapshot.Version, e.Size
	// A range of another version would be spliced onto what the caller has of that one.
	if condition := x.request.Header.Get("If-Range"); x.request.Method == http.MethodGet && (condition == "" || condition == tag) {
		if from, to, ok := parseRange(x.request.Header.Get("Range"), e.Size); ok && from >= to {
			x.header.Set("Content-Range", fmt.Sprintf("bytes */%d", e.Size))
			return refusal(http.StatusRequestedRangeNotSatisfiable, "%q has %d bytes", e.Name, e.Size)
		} else if ok {
			x.status, options.Offset, options.Length = http.StatusPartialContent, from, to-from
			x.success.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", from, to-1, e.Size))
		}
	}
	x.header.Set("Content-Type", "application/octet-stream")
	x.success.Set("Content-Length", strconv.FormatUint(options.Length, 10))
	x.success.Set("Accept-Ranges", "bytes")
	x.success.Set("ETag", tag)
	x.success.Set("Last-Modified", e.Modified.UTC().Format(http.TimeFormat))
	x.success.Set("Holdfast-Version", strconv.FormatUint(snapshot.Version, 10))
	x.success.Set("Holdfast-Freshness-Confirmed", strconv.FormatBool(snapshot.Fresh))
	if x.request.Method == http.MethodHead || options.Length == 0 {
		x.begin()
		return nil
	}
	_, err = g.volume.GetWriter(x.ctx, e.Name, x, options)
	return err
}

var oneRange = regexp.MustCompile(`^(?i:bytes)=\s*(\d*)-(\d*)\s*$`)

// parseRange returns the bytes from from up to to. A header that is not one valid range
// is not ok, and the whole file is served, as RFC 9110 allows.
func parseRange(header string, size uint64) (from, to uint64, ok bool) {
	match := oneRange.FindStringSubmatch(header)
	if match == nil || match[1]+match[2] == "" {
		return 0, 0, false
	}
	// A number that is too large comes back as the largest.
	first, _ := strconv.ParseUint(match[1], 10, 63)
	last, _ := strconv.ParseUint(match[2], 10, 63)
	switch {
	case match[1] == "":
		return size - min(last, size), size, size > 0
	case match[2] == "":
		return first, size, true
	}
	return first, min(last+1, size), first <= last
}
