package watch

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/holdfast-pdp/holdfast/internal/cli"
	"github.com/holdfast-pdp/holdfast/pkg/client"
)

// The figures are SVG, this wide.
const (
	width      = 1024
	plotHeight = 100
	plotBars   = 256
	mapColumns = 128
	cellSide   = width / mapColumns
)

// A box is a rectangle of a figure, with its class and its tooltip.
type box struct {
	X, Y, Width, Height float64
	Class, Title        string
}

type plot struct {
	Bars     []box
	From, To time.Time
	Top      time.Duration
}

// newPlot draws how long audits took, over time. Of those that share a bar it shows the worst.
func newPlot(history []point) (p plot) {
	if len(history) == 0 {
		return p
	}
	p.From, p.To = history[0].Time, history[len(history)-1].Time
	bars, top := make([]point, min(plotBars, max(len(history), 32))), 0.001
	for _, a := range history {
		share := min(max(float64(a.Time.Sub(p.From))/float64(max(p.To.Sub(p.From), 1)), 0), 1) // a clock can be set back
		bar := &bars[int(math.Round(share*float64(len(bars)-1)))]
		if slices.Index(bestToWorst, a.State) >= slices.Index(bestToWorst, bar.State) {
			*bar = a
		}
		if a.State.isVerdict() {
			top = max(top, a.Seconds)
		}
	}
	duration := func(s float64) time.Duration { return time.Duration(s * float64(time.Second)).Round(time.Millisecond) }
	p.Top = duration(top)
	step := width / float64(len(bars))
	for i, a := range bars {
		height := float64(plotHeight)
		if a.State == intact { // a failure is drawn in full, however quick it was
			height = max(2, plotHeight*a.Seconds/top)
		}
		if a.State != "" {
			title := fmt.Sprintf("%s: %s, %v", a.Time.UTC().Format(time.RFC3339), a.State, duration(a.Seconds))
			p.Bars = append(p.Bars, box{float64(i) * step, plotHeight - height, step - 1, height, string(a.State), title})
		}
	}
	return p
}

type blockMap struct {
	client.BlockMap
	Boxes  []box
	Height int
}

var cellClasses = map[client.Cell]string{client.Uncovered: "uncovered", client.Covered: "covered", client.Hole: "hole"}

func newBlockMap(m client.BlockMap, damage []cli.Damage) blockMap {
	drawn := blockMap{BlockMap: m, Height: (len(m.Cells) + mapColumns - 1) / mapColumns * 2 * cellSide}
	damage = slices.DeleteFunc(slices.Clone(damage), func(d cli.Damage) bool { return d.Bytes() != m.Name })
	for i, cell := range m.Cells {
		offset, class := uint64(i)*m.CellSize, cellClasses[cell]
		length := min(m.CellSize, m.Size-offset)
		if slices.ContainsFunc(damage, func(d cli.Damage) bool { return d.Offset < offset+length && offset < d.Offset+d.Length }) {
			class = string(damaged)
		}
		x, y := float64(i%mapColumns*cellSide), float64(i/mapColumns*2*cellSide)
		drawn.Boxes = append(drawn.Boxes, box{x, y, cellSide - 1, 2*cellSide - 1, class, cli.Range(offset, length) + ": " + class})
	}
	return drawn
}
