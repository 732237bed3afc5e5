package agentcli

import (
	"os"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// progress is the bar on standard error, if that is a terminal.
type progress struct {
	mu  sync.Mutex
	bar *progressbar.ProgressBar
}

// meter returns the callback for an operation, or nil if there is no terminal.
func (p *progress) meter(verb string, bytes bool) func(done, total uint64) {
	if !term.IsTerminal(int(os.Stderr.Fd())) || os.Getenv("TERM") == "dumb" {
		return nil
	}
	return func(done, total uint64) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.bar == nil {
			size := int64(total)
			if total == 0 {
				size = -1 // a spinner
			}
			p.bar = progressbar.NewOptions64(size,
				progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription(verb), progressbar.OptionSetWidth(20),
				progressbar.OptionShowBytes(bytes), progressbar.OptionUseIECUnits(true), progressbar.OptionShowCount(),
				progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionSetSpinnerChangeInterval(0),
				progressbar.OptionClearOnFinish(),
			)
		}
		if total > 0 {
			done = min(done, total) // a source may grow
		}
		_ = p.bar.Set64(int64(done)) // a bar is not worth failing for
	}
}

// interrupt calls write with the bar's line free.
func (p *progress) interrupt(write func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bar != nil {
		_ = p.bar.Clear()
	}
	write()
}

func (p *progress) clear() { p.interrupt(func() { p.bar = nil }) }
