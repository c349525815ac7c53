package config

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/iofwd/iofwd/internal/text"
)

// An entry is a value, or the header of a table, with the line that it stands on.
type entry struct {
	line   int
	key    string // with its tables before it
	header unstable.Kind
	values []string
}

// A lineError says what is wrong where.
type lineError struct {
	line int
	err  error
}

func (e lineError) Error() string { return fmt.Sprintf("line %d: %v", e.line, e.err) }

// clean returns content as UTF-8 with Unix's line ends.
func clean(content []byte) ([]byte, error) {
	// UTF-16 may lack its mark, but TOML begins with ASCII.
	if len(content) > 1 && content[0] == 0 {
		content = append([]byte{0xfe, 0xff}, content...)
	} else if len(content) > 1 && content[1] == 0 {
		content = append([]byte{0xff, 0xfe}, content...)
	}
	content, err := text.Decode(content)
	return bytes.ReplaceAll(bytes.ReplaceAll(content, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n")), err
}

// entries walks the document itself, since a decoder would forget the lines.
func entries(content []byte) (list []entry, err error) {
	if content, err = clean(content); err != nil {
		return nil, err
	}
	var p unstable.Parser
	var table string
	line, counted := 1, uint32(0)
	for p.Reset(content); p.NextExpression(); {
		node, names := p.Expression(), []string(nil)
		for keys := node.Key(); keys.Next(); {
			at := max(keys.Node().Raw.Offset, counted)
			line, counted = line+bytes.Count(content[counted:at], []byte("\n")), at
			names = append(names, string(keys.Node().Data))
		}
		e := entry{line: line, key: strings.Join(names, ".")}
		if node.Kind != unstable.KeyValue {
			table, e.header = e.key+".", node.Kind
		} else if e.key, e.values = table+e.key, flatten(node.Value()); e.values == nil {
			return nil, lineError{line, fmt.Errorf("%s must be a value or a list of values, not a table", e.key)}
		}
		list = append(list, e)
	}
	// The decoder has the messages, and checks what the parser does not.
	err = toml.Unmarshal(content, new(map[string]any))
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		return nil, lineError{line, errors.New(strings.TrimPrefix(bad.Error(), "toml: "))}
	}
	return list, err
}

// flatten returns nil if there is a table in the value.
func flatten(value *unstable.Node) []string {
	switch value.Kind {
	case unstable.InlineTable:
		return nil
	case unstable.Integer:
		return []string{strings.ReplaceAll(string(value.Data), "_", "")}
	case unstable.Array:
		values := []string{}
		for items := value.Children(); items.Next(); {
			inner := flatten(items.Node())
			if inner == nil {
				return nil
			}
			values = append(values, inner...)
		}
		return values
	default:
		return []string{strings.TrimSpace(string(value.Data))}
	}
}
