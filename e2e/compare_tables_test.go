package e2e

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// The tables of a comparison. Every ratio is one of speeds, so above 1 its first system is the faster.

type table struct {
	title   string
	columns []column
}

// A column shows a system's figures, or if it has baselines, its ratio to the best of them.
type column struct {
	title     string
	system    system
	baselines []system
	target    func(*measure) float64 // of a ratio
	toNoRanks bool                   // the baselines count with the row in which the processes are no ranks
}

// tables returns one table for each store that iofwd stood in front of, and one of iofwd on tmpfs beside the peers.
func (c *comparison) tables() (tables []table) {
	var peers []system
	beside := table{title: "iofwd on tmpfs beside the peers"}
	for _, s := range c.systems {
		if s.front == nil && s.store != tmpfs {
			peers = append(peers, s)
			beside.columns = append(beside.columns, column{title: s.store.title, system: s})
		}
	}
	for _, st := range stores {
		direct := system{st, nil}
		inFront := table{st.title + " against iofwd in front of it", []column{{title: st.title, system: direct}}}
		var plain system
		for _, s := range c.systems {
			if s.store != st || s.front == nil {
				continue
			}
			figures := column{title: s.front.title, system: s}
			if s.front.programs.programs != bin {
				inFront.columns = append(inFront.columns, figures, column{title: "iofwd to other", system: plain, baselines: []system{s}, target: targetToOther})
				continue
			}
			if s.front.flags == nil {
				plain = s
			}
			inFront.columns = append(inFront.columns, figures, column{title: "to " + st.title, system: s, baselines: []system{direct}, target: s.targetToStore},
				column{title: "to no ranks", system: s, baselines: []system{s}, target: func(*measure) float64 { return rankTarget }, toNoRanks: true})
			if st == tmpfs {
				beside.columns = append(beside.columns, figures, column{title: "to the best peer", system: s, baselines: peers, target: s.targetToPeers})
			}
		}
		if len(inFront.columns) > 1 || st == tmpfs {
			tables = append(tables, inFront)
		}
	}
	if len(peers) > 0 {
		tables = append(tables, beside)
	}
	return tables
}

func targetToOther(row *measure) float64 { return cmp.Or(row.other, 1) }

func (s system) targetToPeers(row *measure) float64 {
	return map[mountKind]float64{0: row.peers, attrCacheMount: row.cachedPeers}[s.front.only]
}

func (s system) targetToStore(row *measure) float64 {
	switch s.store.id {
	case "tmpfs":
		return map[mountKind]float64{0: row.tmpfs, staticMount: row.static}[s.front.only]
	case "moosefs":
		return map[mountKind]float64{0: row.moose, attrCacheMount: row.cachedMoose}[s.front.only]
	}
	return 0
}

// speed turns a figure into one of which more is better.
func (m *measure) speed(figure float64) float64 {
	if m.seconds {
		return 1 / figure
	}
	return figure
}

func (m *measure) format(value float64) string {
	if m.seconds {
		return strconv.FormatFloat(value, 'f', 3, 64)
	}
	return figure(value)
}

// counts returns the figure that stands for a cell's runs. That is their median, except that a peer which collapses
// counts with its best run: any peer whose median has less than half that speed, and sshfs when a file is shared.
func (c *comparison) counts(at cell) (figure float64, collapsed bool) {
	runs := c.figures[at]
	best := slices.Max(runs)
	if at.row.seconds {
		best = slices.Min(runs)
	}
	slow := at.row.speed(runs.median()) < at.row.speed(best)/2
	if at.front == nil && (slow || at.row.shared && at.store.id == "sshfs") {
		return best, best != runs.median()
	}
	return runs.median(), false
}

// bestSpeed returns 0 if none of the systems has run the row.
func (c *comparison) bestSpeed(row *measure, systems ...system) (best float64) {
	for _, s := range systems {
		if at := (cell{row, s}); len(c.figures[at]) > 0 {
			figure, _ := c.counts(at)
			best = max(best, row.speed(figure))
		}
	}
	return best
}

// text returns what a column shows in a row, which is nothing if a system has not run it.
func (c *comparison) text(col column, row *measure) string {
	speed := c.bestSpeed(row, col.system)
	if speed == 0 {
		return ""
	}
	if col.target == nil {
		figure, collapsed := c.counts(cell{row, col.system})
		return row.format(figure) + map[bool]string{true: " (best)"}[collapsed]
	}
	baseline := c.bestSpeed(row, col.baselines...)
	if col.toNoRanks {
		baseline = c.bestSpeed(row.noRanks, col.baselines...)
	}
	switch target := col.target(row); {
	case baseline == 0:
		return ""
	case target == 0:
		return fmt.Sprintf("%.2f", speed/baseline)
	default:
		return against(speed/baseline, target)
	}
}

// lines returns a table's heading and rows, without the columns and rows that are empty.
func (c *comparison) lines(t table) [][]any {
	columns := slices.DeleteFunc(slices.Clone(t.columns), func(col column) bool {
		return !slices.ContainsFunc(c.rows, func(row *measure) bool { return c.text(col, row) != "" })
	})
	lines := [][]any{{"row", "work"}}
	for _, col := range columns {
		lines[0] = append(lines[0], col.title)
	}
	for _, row := range c.rows {
		line := []any{row.id, row.title}
		for _, col := range columns {
			line = append(line, c.text(col, row))
		}
		if slices.ContainsFunc(line[2:], func(text any) bool { return text != "" }) {
			lines = append(lines, line)
		}
	}
	return lines
}

func (c *comparison) print(t table) {
	lines := c.lines(t)
	if len(lines) == 1 {
		return
	}
	fmt.Printf("\n%s. Ratios are of speeds, with their targets in brackets.\n", t.title)
	heading(lines[0]...)
	for _, line := range lines[1:] {
		row(line...)
	}
}

func TestTheTablesUseMediansUnlessAPeerCollapses(t *testing.T) {
	ours, other := &front{title: "iofwd", programs: version{programs: bin}}, &front{title: "other"}
	cached := &front{title: "cached", programs: ours.programs, flags: []string{"--attr-cache=1s"}, only: attrCacheMount}
	sshfs, moose := stores[1], stores[2]
	rate := &measure{id: "rate", shared: true, targets: targets{peers: 2}}
	took := &measure{id: "time", seconds: true, targets: likeThePeers}
	c := &comparison{
		systems: []system{{tmpfs, ours}, {sshfs, nil}, {moose, nil}, {moose, ours}, {moose, other}, {moose, cached}},
		rows:    []*measure{rate, took},
		figures: map[cell]samples{
			{rate, system{tmpfs, ours}}: {300, 900, 100}, {rate, system{sshfs, nil}}: {150, 200, 160}, {rate, system{moose, nil}}: {100, 120, 180},
			{rate, system{moose, ours}}: {50, 70}, {rate, system{moose, other}}: {15},
			{took, system{moose, nil}}: {9, 1, 8}, {took, system{moose, ours}}: {4}, {took, system{moose, other}}: {2}, {took, system{moose, cached}}: {1.2},
		},
	}
	var got strings.Builder
	for _, table := range c.tables()[1:] {
		for _, line := range c.lines(table) {
			fmt.Fprintf(&got, "%q\n", slices.Delete(line, 1, 2))
		}
	}
	const want = `["row" "MooseFS" "iofwd" "to MooseFS" "other" "iofwd to other" "cached" "to MooseFS"]
["rate" "120" "60.0" "0.50" "15.0" "4.00 (1)" "" ""]
["time" "1.000 (best)" "4.000" "0.25" "2.000" "0.50 (1) **short**" "1.200" "0.83 (0.8)"]
["row" "sshfs" "MooseFS" "iofwd" "to the best peer"]
["rate" "200 (best)" "120" "300" "1.50 (2) **short**"]
["time" "" "1.000 (best)" "" ""]
`
	if got.String() != want {
		t.Errorf("got\n%swant\n%s", &got, want)
	}
}
