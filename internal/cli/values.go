package cli

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"
	"golang.org/x/sys/unix"
)

// A Size is a flag's number of bytes. All units are powers of two.
type Size int64

const decimal = `(\d+\.?\d*|\.\d+)`

var (
	sizeSyntax   = regexp.MustCompile(`(?i)^` + decimal + `\s*(b|[kmgtp](?:i?b?))?$`)
	numberSyntax = regexp.MustCompile(`^` + decimal + `$`)
)

// Set parses sizes such as 4096, 512M, 512MiB and 1.5g.
func (s *Size) Set(text string) error {
	parts := sizeSyntax.FindStringSubmatch(strings.TrimSpace(text))
	if parts == nil {
		return errors.New("not a size such as 4096, 512M or 1.5GiB")
	}
	number, _ := strconv.ParseFloat(parts[1], 64) // a range error gives infinity
	unit, err := units.RAMInBytes("1" + parts[2][:min(len(parts[2]), 1)])
	switch bytes := number * float64(unit); {
	case err != nil:
		return err
	case bytes >= 1<<62:
		return errors.New("too large a size")
	case bytes != 0 && bytes < 1, unit == 1 && bytes != float64(int64(bytes)):
		return errors.New("not a whole number of bytes")
	default:
		*s = Size(bytes)
		return nil
	}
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
	if number = strings.TrimSpace(number); !numberSyntax.MatchString(number) {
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
	if text = strings.ReplaceAll(text, " ", ""); numberSyntax.MatchString(text) {
		text += "s"
	}
	parsed, err := time.ParseDuration(text)
	if err != nil || parsed < 0 {
		return errors.New("not a length of time such as 0.5s, 30s or 5m")
	}
	*d = Duration(parsed)
	return nil
}

func (d Duration) String() string { return time.Duration(d).String() }

// Type implements pflag.Value.
func (Duration) Type() string { return "TIME" }
