package main

import (
	"fmt"
	"math"
	"strings"
	"time"
)

const (
	plotWidth, plotHeight = 270.0, 120.0
	plotLeft, plotTop     = 64.0, 92.0
	columnStep, rowStep   = plotWidth + 72, plotHeight + 60
)

// svg draws a column for each approach and a row for each series. The plots in
// a row share their scale.
func (c comparison) svg() string {
	var b strings.Builder
	b.WriteString(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 1080 684" width="1080" height="684" role="img"` +
		` font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#444">` + "\n" +
		"<title>Latency and origin load under cache-aside, straws.Cache and straws.Class</title>\n" +
		`<rect width="1080" height="684" fill="#fff"/>` + "\n")
	for column, m := range c.Runs {
		x := plotLeft + float64(column)*columnStep
		colour := []string{"#c8501e", "#1f6fb2", "#23805a"}[column]
		label(&b, x, 30, `font-size="18" font-weight="bold" fill="`+colour+`"`, m.Name)
		label(&b, x, 50, `font-size="13"`, fmt.Sprintf("%d origin calls, %d slow requests, p99 %v", m.Steady.OriginCalls, m.Steady.Slow, m.Steady.P99))
		for row, s := range []series{p99, originCalls} {
			c.plot(&b, x, plotTop+float64(row)*rowStep, colour, s, m)
		}
		label(&b, x, 476, `font-size="13"`, fmt.Sprintf("%d cold keys: %d requests failed, p99 %v", coldKeys, m.Avalanche.Failed, m.Avalanche.P99))
		avalanche := c.avalanche()
		avalanche.plot(&b, x, 510, colour, atOnce, avalanche.Runs[column])
	}
	label(&b, 540, 432, `text-anchor="middle" font-size="11"`, setting())
	label(&b, 540, 670, `text-anchor="middle" font-size="11"`, avalancheSetting())
	return b.String() + "</svg>\n"
}

func (c comparison) plot(b *strings.Builder, x, y float64, colour string, s series, m measurement) {
	top := roundUp(s.peak(c.Runs...))
	label(b, x, y-10, `font-weight="bold"`, fmt.Sprintf("%s in each %v", s.label, c.Duration/steps))
	for _, part := range []float64{0, 0.5, 1} {
		level := y + plotHeight*(1-part)
		fmt.Fprintf(b, `<path d="M%g %gh%g" stroke="#ddd"/>`+"\n", x, level, plotWidth)
		label(b, x-6, level+4, `text-anchor="end"`, fmt.Sprintf("%g%s", top*part, s.unit))
		label(b, x+plotWidth*part, y+plotHeight+16, `text-anchor="middle"`, fmt.Sprintf("%g s", time.Duration(c.Duration).Seconds()*part))
	}
	fmt.Fprintf(b, `<path fill="%s" d="`, colour)
	for i, t := range m.Timeline {
		if height := plotHeight * s.of(t) / top; height > 0 {
			height = max(height, 1) // or a quick request would look like none
			fmt.Fprintf(b, "M%g %gh%gv-%.1fh-%[3]gz", x+float64(i)*plotWidth/steps, y+plotHeight, plotWidth/steps-1, height)
		}
	}
	b.WriteString(`"/>` + "\n")
}

func label(b *strings.Builder, x, y float64, style, text string) {
	fmt.Fprintf(b, `<text x="%g" y="%g" %s>%s</text>`+"\n", x, y, style, text)
}

// roundUp returns a round, even number to end an axis at.
func roundUp(peak float64) float64 {
	unit := 2 * math.Pow(10, math.Floor(math.Log10(max(peak, 2)/2)))
	return max(math.Ceil(peak/unit), 1) * unit
}
