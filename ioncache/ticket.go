package ioncache

import "container/heap"

// A ticket is a file's place in a ticketHeap.
type ticket struct {
	file  *file       // nil while it is in no heap
	rank  writeNumber // of the first block in the file's list, when the file last reported
	index int
}

// A ticketHeap has the ticket of the lowest rank first.
type ticketHeap []*ticket

func (h *ticketHeap) set(t *ticket, f *file, rank writeNumber) {
	t.rank = rank
	if t.file != nil {
		heap.Fix(h, t.index)
		return
	}
	t.file = f
	heap.Push(h, t)
}

func (h *ticketHeap) remove(t *ticket) {
	if t.file != nil {
		heap.Remove(h, t.index)
		t.file = nil
	}
}

func (h ticketHeap) Len() int           { return len(h) }
func (h ticketHeap) Less(i, j int) bool { return h[i].rank < h[j].rank }

func (h ticketHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *ticketHeap) Push(x any) {
	t := x.(*ticket)
	t.index, *h = len(*h), append(*h, t)
}

func (h *ticketHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return t
}
