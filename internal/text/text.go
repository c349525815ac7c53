// Package text reads files in whatever encoding an editor has saved them.
package text

import (
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Decode returns content without its byte-order mark, and as UTF-8 if that says UTF-16.
func Decode(content []byte) ([]byte, error) {
	text, _, err := transform.Bytes(unicode.BOMOverride(encoding.Nop.NewDecoder()), content)
	return text, err
}
