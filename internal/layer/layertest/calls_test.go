package layertest

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"path/filepath"
	"slices"
	"testing"

	"github.com/iofwd/iofwd/internal/layer"
)

// declaredCalls returns the methods that take a context, of all exported interfaces in package zoidfs. It
// reads the source, since reflection cannot list a package's types.
func declaredCalls(t *testing.T) (names []string) {
	paths, err := filepath.Glob("../../../zoidfs/*.go")
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range paths {
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, 0)
		if err != nil {
			t.Fatal(err)
		}
		ast.FileExports(file)
		for node := range ast.Preorder(file) {
			if methods, ok := node.(*ast.InterfaceType); ok {
				for _, method := range methods.Methods.List {
					if takesContext(method.Type) {
						names = append(names, method.Names[0].Name)
					}
				}
			}
		}
	}
	return names
}

func takesContext(method ast.Expr) bool {
	f, ok := method.(*ast.FuncType)
	return ok && len(f.Params.List) > 0 && types.ExprString(f.Params.List[0].Type) == "context.Context"
}

func TestEveryCallIsListed(t *testing.T) {
	var listed []string
	for _, call := range Calls {
		listed = append(listed, call.Name)
		if call.Effect == 0 || call.Permission == 0 || call.Mutates() && call.Permission == ShowsNothing {
			t.Errorf("%s needs an effect, and a permission that fits it", call.Name)
		}
	}
	declared := declaredCalls(t)
	slices.Sort(listed)
	slices.Sort(declared)
	if !slices.Equal(listed, declared) {
		t.Errorf("Calls lists\n%v\nbut package zoidfs declares\n%v", listed, declared)
	}
}

func TestAPassthroughPassesEveryCall(t *testing.T) {
	Each(t, func(t *testing.T, call Call, spy *Spy) { call.Passes(t.Context(), t, layer.Pass(spy), spy) })
}
