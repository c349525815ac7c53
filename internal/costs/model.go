// Package costs says how long a striped file system takes over the work it is given.
//
// It does no I/O, reads no clock and never waits. The caller says when work arrives, and [Servers] answers when
// it will be done. The emulator in package pvfs passes the time of day and sleeps; a simulation can pass its own time.
package costs

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"

	"github.com/iofwd/iofwd/internal/quantity"
)

// A Model has the fields of pvfs.Model, which documents them.
type Model struct {
	Servers    int
	Stripe     int64
	Latency    time.Duration
	Bandwidth  int64
	Revocation time.Duration
	Call       time.Duration
}

var presets = map[string]Model{
	// The PVFS of Argonne's Blue Gene/P had these servers and stripes.
	"bgp": {Servers: 4, Stripe: 4 << 20, Latency: 2 * time.Millisecond, Bandwidth: 100 << 20},
	// So had the Lustre of NCSA's Tungsten. The costs in both are only plausible.
	"lustre": {Servers: 16, Stripe: 512 << 10, Latency: time.Millisecond, Bandwidth: 25 << 20, Revocation: 10 * time.Millisecond},
}

// Preset returns the model with the given name.
func Preset(name string) (Model, error) {
	m, ok := presets[name]
	if !ok {
		return Model{}, fmt.Errorf("no emulator preset is named %q (there are: %s)", name, names(presets))
	}
	return m, nil
}

func names[V any](table map[string]V) string {
	return strings.Join(slices.Sorted(maps.Keys(table)), ", ")
}

// The limits bound the memory for the servers and the number of stripes in a request, and keep sums of costs
// far from overflowing.
const (
	maxServers           = 4096
	minStripe, maxStripe = 4 << 10, 1 << 30
	minRate, maxRate     = 1 << 10, 1 << 40
	maxDelay             = time.Minute
)

var parameters = map[string]func(m *Model, value string) error{
	"servers": func(m *Model, v string) error { return setServers(&m.Servers, v) },
	"stripe":  func(m *Model, v string) error { return setSize(&m.Stripe, v, minStripe, maxStripe) },
	"rate": func(m *Model, v string) error {
		return setSize(&m.Bandwidth, strings.TrimSuffix(v, "/s"), minRate, maxRate)
	},
	"latency":    func(m *Model, v string) error { return setDelay(&m.Latency, v) },
	"call":       func(m *Model, v string) error { return setDelay(&m.Call, v) },
	"revocation": func(m *Model, v string) error { return setDelay(&m.Revocation, v) },
}

// Parse reads a preset's name and the parameters that differ from it, as in "bgp,servers=8,call=1ms".
func Parse(text string) (Model, error) {
	parts := strings.Split(text, ",")
	if strings.Contains(parts[0], "=") {
		return Model{}, errors.New("a preset comes first, and a comma before each parameter, as in bgp,servers=8,call=1ms")
	}
	m, err := Preset(strings.TrimSpace(parts[0]))
	if err != nil {
		return Model{}, err
	}
	given := map[string]bool{}
	for _, part := range parts[1:] {
		name, value, paired := strings.Cut(part, "=")
		name, value = strings.TrimSpace(name), strings.TrimSpace(value)
		set := parameters[name]
		switch {
		case !paired:
			return Model{}, fmt.Errorf("%q after a comma is not NAME=VALUE, such as rate=2.5M", name)
		case set == nil:
			return Model{}, fmt.Errorf("the emulator has no parameter %q (there are: %s)", name, names(parameters))
		case given[name]:
			return Model{}, fmt.Errorf("%s is given twice", name)
		}
		given[name] = true
		if err := set(&m, value); err != nil {
			return Model{}, fmt.Errorf("%s=%s: %w", name, value, err)
		}
	}
	return m, nil
}

func setServers(field *int, text string) (err error) {
	*field, err = strconv.Atoi(text)
	if err != nil || *field < 1 || *field > maxServers {
		return fmt.Errorf("not a whole number from 1 to %d", maxServers)
	}
	return nil
}

func setSize(field *int64, text string, least, most int64) (err error) {
	*field, err = quantity.Size(text)
	if err == nil && (*field < least || *field > most) {
		return fmt.Errorf("it must be from %s to %s", bytes(least), bytes(most))
	}
	return err
}

func setDelay(field *time.Duration, text string) (err error) {
	*field, err = quantity.Duration(text)
	if *field > maxDelay {
		return fmt.Errorf("it must be at most %v seconds", maxDelay.Seconds())
	}
	return err
}

func bytes(n int64) string { return units.BytesSize(float64(n)) }

// String says the model in words.
func (m Model) String() string {
	words := fmt.Sprintf("%d servers, %s stripes, %v + %s/s a request", m.Servers, bytes(m.Stripe), m.Latency, bytes(m.Bandwidth))
	if m.Call > 0 {
		words += fmt.Sprintf(", %v a sync or a name call", m.Call)
	}
	if m.Revocation > 0 {
		words += fmt.Sprintf(", and %v to take a stripe's lock from another I/O node", m.Revocation)
	}
	return words
}
