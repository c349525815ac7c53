package report

import (
	"bytes"
	"html/template"
	"image/color"
	"math"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/iofwd/iofwd/eval"
)

const width, height = 400, 250 // points

// The last series is the one that a claim is about. These differ in lightness too.
var palette = []color.Color{
	color.Gray{0xc4}, color.RGBA{0xe6, 0x9f, 0x00, 0xff}, color.RGBA{0x56, 0xb4, 0xe9, 0xff}, color.RGBA{0x00, 0x4f, 0x85, 0xff},
}

func colour(e *eval.Experiment, series int) color.Color {
	if series == len(e.Series)-1 {
		return palette[len(palette)-1]
	}
	return palette[series%(len(palette)-1)]
}

// number keeps three digits, or all before the point.
func number(v float64) string {
	return strconv.FormatFloat(v, 'f', int(min(max(2-math.Floor(math.Log10(v)), 0), 4)), 64)
}

func chart(e eval.Experiment) (template.HTML, error) {
	p := plot.New()
	p.Y.Label.Text, p.Legend.Top, p.Legend.Left = e.Unit, true, true
	for _, style := range []*draw.TextStyle{&p.Y.Label.TextStyle, &p.X.Tick.Label, &p.Y.Tick.Label, &p.Legend.TextStyle} {
		style.Font.Variant, style.Font.Size = "Sans", 10
	}
	for series := range e.Series {
		if err := addSeries(p, &e, series); err != nil {
			return "", err
		}
	}
	p.NominalX(e.Groups...)
	p.X.Min, p.X.Max = -0.5, float64(len(e.Groups))-0.5
	if all := slices.Concat(e.Values...); e.Growth {
		p.Y.Scale, p.Y.Tick.Marker, p.Y.Min, p.Y.Max = plot.LogScale{}, plot.LogTicks{Prec: -1}, slices.Min(all)/2, 2*slices.Max(all)
	} else { // with room for the legend
		p.Y.Min, p.Y.Max = 0, slices.Max(all)*(1.15+0.08*float64(len(e.Series)))
	}
	canvas, err := p.WriterTo(width, height, "svg")
	var svg bytes.Buffer
	if err == nil {
		_, err = canvas.WriteTo(&svg)
	}
	return template.HTML(svg.Bytes()[max(bytes.Index(svg.Bytes(), []byte("<svg")), 0):]), err // the library escapes the text in it
}

func addSeries(p *plot.Plot, e *eval.Experiment, series int) error {
	var values plotter.XYLabels
	for group, v := range e.Values[series] {
		values.XYs, values.Labels = append(values.XYs, plotter.XY{X: float64(group), Y: v}), append(values.Labels, number(v))
	}
	labels, err := plotter.NewLabels(values)
	if err != nil {
		return err
	}
	for i := range labels.TextStyle {
		style := &labels.TextStyle[i]
		style.XAlign, style.Font.Variant, style.Font.Size = draw.XCenter, "Sans", 10
	}
	if labels.Offset.Y = 4; e.Growth {
		line, points, err := plotter.NewLinePoints(values.XYs)
		if err != nil {
			return err
		}
		line.Color, line.Width, points.Color, points.Shape = colour(e, series), 2, colour(e, series), draw.CircleGlyph{}
		p.Add(line, points, labels)
		p.Legend.Add(e.Series[series], line, points)
		return nil
	}
	bars, err := plotter.NewBarChart(plotter.Values(e.Values[series]), min(50, 0.6*width/vg.Length(len(e.Groups)*len(e.Series))))
	if err != nil {
		return err
	}
	bars.Color, bars.LineStyle.Width = colour(e, series), 0
	bars.Offset = (vg.Length(series) - vg.Length(len(e.Series)-1)/2) * (bars.Width + 2)
	labels.Offset.X = bars.Offset
	p.Add(bars, labels)
	p.Legend.Add(e.Series[series], bars)
	return nil
}
