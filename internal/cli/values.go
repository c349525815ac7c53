package cli

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"
	"golang.org/x/sys/unix"

	"github.com/iofwd/iofwd/internal/costs"
	"github.com/iofwd/iofwd/internal/quantity"
)

// A Size is a flag's number of bytes. All units are powers of two.
type Size int64

// Set parses sizes such as 4096, 512M, 512MiB and 1.5g.
func (s *Size) Set(text string) error {
	bytes, err := quantity.Size(text)
	if err == nil {
		*s = Size(bytes)
	}
	return err
}

func (s Size) String() string { return units.BytesSize(float64(s)) }

// Type implements pflag.Value.
func (Size) Type() string { return "SIZE" }

// CheckMemory refuses a cache that the machine cannot hold. The kernel would
// promise the memory, and kill the process when it came to use it.
func CheckMemory(cache Size) error {
	var info unix.Sysinfo_t
	if err := unix.Sysinfo(&info); err != nil {
		return err
	}
	if memory := Size(info.Totalram) * Size(info.Unit); cache > memory {
		return fmt.Errorf("--cache %v is more than the %v of memory in this machine", cache, memory)
	}
	return nil
}

// A Share is a flag's part of some size: a percentage, or a size itself.
type Share struct {
	text    string
	percent float64
	size    Size
}

// Percent returns a share of so many percent.
func Percent(n int) Share { return Share{text: fmt.Sprint(n, "%"), percent: float64(n)} }

// Set parses shares such as 50%, 50 (the same) and 256M.
func (s *Share) Set(text string) error {
	text = strings.TrimSpace(text)
	number, marked := strings.CutSuffix(text, "%")
	if number = strings.TrimSpace(number); !quantity.IsNumber(number) {
		*s = Share{text: text}
		if marked || s.size.Set(text) != nil {
			return errors.New("neither a percentage such as 50% nor a size such as 256M")
		}
		return nil
	}
	percent, _ := strconv.ParseFloat(number, 64) // a range error gives infinity
	if percent > 100 || !marked && strings.Contains(number, ".") {
		return errors.New("not a percentage from 0% to 100%")
	}
	*s = Share{text: number + "%", percent: percent}
	return nil
}

// Of returns the share of whole.
func (s *Share) Of(whole Size) Size { return s.size + Size(s.percent/100*float64(whole)) }

func (s *Share) String() string { return s.text }

// Type implements pflag.Value.
func (*Share) Type() string { return "SHARE" }

// A Duration is a flag's length of time. A bare number is seconds.
type Duration time.Duration

// Set parses durations such as 0.5, 500ms and 5m.
func (d *Duration) Set(text string) error {
	parsed, err := quantity.Duration(text)
	if err == nil {
		*d = Duration(parsed)
	}
	return err
}

func (d Duration) String() string { return time.Duration(d).String() }

// Type implements pflag.Value.
func (Duration) Type() string { return "TIME" }

// An Emulation is a flag's emulated back end, as [costs.Parse] reads it. It is empty for none.
type Emulation string

// EmulationExample is for the help of such a flag.
const EmulationExample = "bgp,servers=4,stripe=4M,rate=25M,latency=2ms,call=1ms"

// Set checks the text, so that an error can say which flag, variable or line gave it.
func (e *Emulation) Set(text string) error {
	text = strings.TrimSpace(text)
	if text == "" || text == "none" {
		*e = ""
		return nil
	}
	_, err := costs.Parse(text)
	if err == nil {
		*e = Emulation(text)
	}
	return err
}

func (e Emulation) String() string { return string(e) }

// Type implements pflag.Value.
func (Emulation) Type() string { return "MODEL" }
