//go:build unix

package test

import (
	"bytes"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/html"

	. "github.com/holdfast-pdp/holdfast/internal/local/localtest"
)

// render returns the elements that Chromium has made of a page, and its complaints.
func render(t *testing.T, url string) (elements []*html.Node, console string) {
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir=" + t.TempDir(), "--enable-logging=stderr", "--dump-dom", url,
	}
	if os.Geteuid() == 0 { // it does not start as root otherwise
		args = append(args, "--no-sandbox")
	}
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), need(t, "chromium"), args...)
	cmd.Stderr = &stderr
	for n := range Must(html.Parse(bytes.NewReader(Must(cmd.Output())))).Descendants() {
		if n.Type == html.ElementNode {
			elements = append(elements, n)
		}
	}
	return elements, strings.Join(regexp.MustCompile(`.*CONSOLE.*`).FindAllString(stderr.String(), -1), "\n")
}

func textOf(element *html.Node) (text string) {
	for n := range element.Descendants() {
		if n.Type == html.TextNode {
			text += n.Data
		}
	}
	return text
}

func TestStatusPageInABrowser(t *testing.T) {
	need(t, "chromium")
	r := startRig(t)
	const large = `<img src=x onerror=alert(1)>.img`
	writeRandom(t, r.DirOf("d/"+large), 1, 10<<17)
	hostile := map[string]string{ // and how each must be shown
		`<script>document.title=1<!--`: `d/<script>document.title=1<!--`, `"><svg onload=alert(1)>&amp;`: `"d/\"><svg onload=alert(1)>&amp;"`,
		"gpj.\u202eexe": `"d/gpj.\u202eexe"`, "two\nlines\xff": `"d/two\nlines\xff"`, "{{.Rows}}": "d/{{.Rows}}",
	}
	for name := range hostile {
		writeRandom(t, r.DirOf("d/"+name), 2, 10)
	}
	Must(r.Agent(t.Context(), "put", r.DirOf("d")))
	watch := start(t, r.Daemon("", "watch", "--every", "1s"))
	awaitState(t, watch, "intact")
	Check(t, r.CSS.Flip("d/"+large, 3<<17))
	awaitState(t, watch, "damaged")

	elements, console := render(t, watch.URL())
	if console != "" { // where a breach of the page's own policy would be
		t.Error(console)
	}
	var texts []string
	for _, e := range elements {
		texts = append(texts, e.Data+": "+textOf(e))
		if e.Data == "script" || e.Data == "img" || slices.ContainsFunc(e.Attr, func(a html.Attribute) bool {
			return strings.HasPrefix(a.Key, "on") || a.Key == "src" || a.Key == "href" && a.Val[0] != '?'
		}) {
			t.Errorf("the page has <%s %v>", e.Data, e.Attr)
		}
	}
	want := []string{
		"title: damaged: acme/default · Holdfast", "bdi: d/" + large,
		"li: d/" + large + ", bytes 393216 to 524287 (128 KiB): lost or altered on the server",
		"rect: bytes 262144 to 393215 (128 KiB): covered", "rect: bytes 393216 to 524287 (128 KiB): damaged",
	}
	for _, shown := range hostile {
		want = append(want, "bdi: "+shown)
	}
	for _, text := range want {
		if !slices.Contains(texts, text) {
			t.Errorf("the page lacks %s", text)
		}
	}
	if bars := strings.Join(texts, "\n"); !regexp.MustCompile(`(?s)rect: \S+Z: intact, .*rect: \S+Z: damaged, `).MatchString(bars) {
		t.Error("the plot lacks an intact audit before a damaged one")
	}
}
