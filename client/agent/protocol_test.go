package agent

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/iofwd/iofwd/internal/testbed"
)

const librarySource = "../mpiio/src/"

// plain removes what differs between the spellings of a name in Go and in C.
func plain(name, prefix string) string {
	return strings.ToLower(strings.ReplaceAll(strings.TrimPrefix(name, prefix), "_", ""))
}

// goEnum returns the constants with a prefix in a file, which must be numbered by iota from 0.
func goEnum(t *testing.T, path, prefix string) (names []string) {
	for node := range ast.Preorder(testbed.Must(parser.ParseFile(token.NewFileSet(), path, nil, 0))) {
		block, ok := node.(*ast.GenDecl)
		if !ok || block.Tok != token.CONST {
			continue
		}
		for i, spec := range block.Specs {
			constant := spec.(*ast.ValueSpec)
			name, values := constant.Names[0].Name, fmt.Sprint(constant.Values)
			if !strings.HasPrefix(name, prefix) {
				continue
			}
			if i != len(names) || i == 0 && values != "[iota]" || i > 0 && values != "[]" {
				t.Fatalf("%s is not numbered by its place in the list", name)
			}
			names = append(names, plain(name, prefix))
		}
	}
	return names
}

// cEnum returns the members of the enum that begins with first. A member with a value of its own keeps that
// in its name, and so matches nothing.
func cEnum(t *testing.T, path, first, prefix string) (names []string) {
	source := regexp.MustCompile(`(?s)/\*.*?\*/`).ReplaceAll(testbed.Must(os.ReadFile(librarySource+path)), nil)
	match := regexp.MustCompile(`enum\s*\w*\s*\{\s*(` + first + `,[^}]*?),?\s*\}`).FindSubmatch(source)
	if match == nil {
		t.Fatalf("%s has no enum that begins with %s", path, first)
	}
	for member := range strings.SplitSeq(string(match[1]), ",") {
		names = append(names, plain(strings.TrimSpace(member), prefix))
	}
	return names
}

func TestTheLibraryNumbersOpsAsTheAgentDoes(t *testing.T) {
	onlyFromGo := []string{"status", "drain", "leave", "hold", "unstored"} // the library needs them only once it has a later op
	ours, theirs := goEnum(t, "protocol.go", "op"), cEnum(t, "link.h", "OP_HELLO", "OP_")
	if !slices.Equal(ours, theirs) && !slices.Equal(ours, slices.Concat(theirs, onlyFromGo)) {
		t.Errorf("Go has\n%v\nand C has\n%v", ours, theirs)
	}
}

func TestTheLibraryNumbersCombinersAsTheAgentDoes(t *testing.T) {
	ours, theirs := goEnum(t, "datatype.go", "combiner"), cEnum(t, "datatype.h", "NAMED", "")
	if !slices.Equal(append(ours, "unknown"), theirs) { // the library never sends that one
		t.Errorf("Go has\n%v\nand C has\n%v", ours, theirs)
	}
}

func TestTheLibraryLaysOutPacketsAndRingsAsTheAgentDoes(t *testing.T) {
	compiler, err := exec.LookPath("cc")
	testbed.Need(t, "a C compiler", err)
	program := "#include \"link.c\"\n"
	for expression, want := range map[string]uint64{
		"VERSION":                           version,
		"LINK_TEXT":                         maxText,
		"sizeof(struct request)":            requestSize,
		"offsetof(struct request, args)":    8,
		"offsetof(struct ring, head)":       atHead,
		"offsetof(struct ring, tail)":       atTail,
		"offsetof(struct ring, through)":    atThrough,
		"offsetof(struct ring, records)":    ringStart,
		"sizeof(struct record)":             header,
		"offsetof(struct record, ticket)":   0,
		"offsetof(struct record, position)": 8,
		"offsetof(struct record, length)":   16,
		"WRAP_MARK":                         wrapMark,
	} {
		program += fmt.Sprintf("_Static_assert(%s == %[2]dull, \"the agent takes %[1]s to be %[2]d\");\n", expression, want)
	}
	cmd := exec.CommandContext(t.Context(), compiler, "-std=c11", "-fsyntax-only", "-I", librarySource, "-x", "c", "-")
	cmd.Stdin = strings.NewReader(program)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, output)
	}
}
