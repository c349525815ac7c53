// Package quantity parses sizes and lengths of time as people type them.
package quantity

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/docker/go-units"
)

const decimal = `(\d+\.?\d*|\.\d+)`

var (
	sizeSyntax   = regexp.MustCompile(`(?i)^` + decimal + `\s*(b|[kmgtp](?:i?b?))?$`)
	numberSyntax = regexp.MustCompile(`^` + decimal + `$`)
)

// IsNumber reports whether text is a decimal number without a sign or a unit.
func IsNumber(text string) bool { return numberSyntax.MatchString(text) }

// Size parses sizes such as 4096, 512M, 512MiB and 1.5g. All units are powers of two.
func Size(text string) (int64, error) {
	parts := sizeSyntax.FindStringSubmatch(strings.TrimSpace(text))
	if parts == nil {
		return 0, errors.New("not a size such as 4096, 512M or 1.5GiB")
	}
	number, _ := strconv.ParseFloat(parts[1], 64) // a range error gives infinity
	unit, err := units.RAMInBytes("1" + parts[2][:min(len(parts[2]), 1)])
	switch bytes := number * float64(unit); {
	case err != nil:
		return 0, err
	case bytes >= 1<<62:
		return 0, errors.New("too large a size")
	case bytes != 0 && bytes < 1, unit == 1 && bytes != float64(int64(bytes)):
		return 0, errors.New("not a whole number of bytes")
	default:
		return int64(bytes), nil
	}
}

// Duration parses lengths of time such as 500ms and 5m. A bare number is seconds.
func Duration(text string) (time.Duration, error) {
	if text = strings.ReplaceAll(text, " ", ""); IsNumber(text) {
		text += "s"
	}
	parsed, err := time.ParseDuration(text)
	if err != nil || parsed < 0 {
		return 0, errors.New("not a length of time such as 0.5s, 30s or 5m")
	}
	return parsed, nil
}
