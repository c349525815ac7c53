package config

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

// maxHosts bounds the hosts in a file.
const maxHosts = 1 << 18

var (
	hostPart  = regexp.MustCompile(`^[a-z0-9._-]*$`)
	hostRange = regexp.MustCompile(`^\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?$`)

	errTooManyHosts = fmt.Errorf("there are more hosts than the limit of %d", maxHosts)
)

// expand returns the names, in lower case and at most room of them, in a host list as Slurm writes
// it: "cn[001-064,070],gpu[1-2]-ib[0-1]".
func expand(list string, room int) (hosts []string, _ error) {
	inside := false
	for _, pattern := range strings.FieldsFunc(strings.ToLower(list), func(r rune) bool {
		inside = r == '[' || inside && r != ']'
		return !inside && (r == ',' || unicode.IsSpace(r))
	}) {
		names, err := expandOne(pattern, room-len(hosts))
		if err != nil {
			return nil, fmt.Errorf("host list %.80q: %w", pattern, err)
		}
		hosts = append(hosts, names...)
	}
	return hosts, nil
}

func expandOne(pattern string, room int) ([]string, error) {
	names := []string{""}
	if len(pattern) > 1<<16 || room < 1 {
		return nil, errTooManyHosts
	}
	for pattern != "" {
		literal, rest, opened := strings.Cut(pattern, "[")
		ranges, after, closed := strings.Cut(rest, "]")
		if opened != closed || !hostPart.MatchString(literal) || len(names[0])+len(literal) > 253 {
			return nil, fmt.Errorf("it must be names such as cn001 or cn[001-064,070], with commas")
		}
		numbers := []string{""}
		if opened {
			var err error
			if numbers, err = expandRanges(ranges, room/len(names)); err != nil {
				return nil, err
			}
		}
		var longer []string
		for _, name := range names {
			for _, number := range numbers {
				longer = append(longer, name+literal+number)
			}
		}
		names, pattern = longer, after
	}
	return names, nil
}

func expandRanges(ranges string, room int) (numbers []string, _ error) {
	for text := range strings.SplitSeq(ranges, ",") {
		ends := hostRange.FindStringSubmatch(text)
		if ends == nil {
			return nil, fmt.Errorf("%.20q is neither a number nor a range such as 001-064", text)
		}
		first, _ := strconv.Atoi(ends[1]) // the pattern has only digits
		last, _ := strconv.Atoi(cmp.Or(ends[2], ends[1]))
		if last < first {
			return nil, fmt.Errorf("the range %s runs backwards", text)
		}
		if last-first >= room-len(numbers) {
			return nil, errTooManyHosts
		}
		for n := first; n <= last; n++ {
			numbers = append(numbers, fmt.Sprintf("%0*d", len(ends[1]), n))
		}
	}
	return numbers, nil
}
