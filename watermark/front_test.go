package watermark

import "testing"

func TestWhichWritesContinueAFile(t *testing.T) {
	var front Front[string]
	check := func(what, writer string, lo, hi int64, want bool) {
		t.Helper()
		if got := front.Write(writer, lo, hi); got != want {
			t.Errorf("%s: continues is %v", what, got)
		}
	}
	check("the first write", "a", 0, 10, true)
	check("an overwrite", "a", 0, 10, false)
	check("another writer's turn", "b", 10, 20, true)
	check("a write past the end", "a", 30, 40, false)
	check("the filling of the hole", "b", 20, 30, false)
	check("an interleaved writer that happens to be next", "b", 40, 50, false)
	check("the same writer going on", "b", 50, 60, true)
	front.Learn(100)
	check("a write within what others have stored", "b", 60, 70, false)
	front.Cut(5)
	check("a new writer after a truncate", "c", 5, 10, true)
}
