// Package report draws the outcome of [eval.Papers] as one page that needs nothing else.
package report

import (
	_ "embed"
	"html/template"
	"io"

	"github.com/iofwd/iofwd/eval"
)

//go:embed page.html
var page string

// WriteHTML writes the page.
func WriteHTML(w io.Writer, r *eval.Report) error {
	t, err := template.New("").Funcs(template.FuncMap{"chart": chart, "number": number}).Parse(page)
	if err != nil {
		return err
	}
	var borneOut int
	for _, e := range r.Experiments {
		if e.BorneOut {
			borneOut++
		}
	}
	return t.Execute(w, struct {
		*eval.Report
		BorneOut int
	}{r, borneOut})
}
