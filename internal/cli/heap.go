package cli

// HeapPadding is how many bytes PadHeap adds to the heap.
const HeapPadding = 16 << 20

var padding []byte //nolint:unused // it only has to stay alive

// PadHeap makes the garbage collector run less often in a program that serves requests. The caches are not on the
// heap, and the rest is so small that collections would take a tenth of its time. Nothing uses the padding, so
// its cost is the further garbage that may gather.
func PadHeap() { padding = make([]byte, HeapPadding) }
