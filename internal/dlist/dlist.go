// Package dlist is a doubly linked list whose nodes live inside their values,
// so that, unlike container/list, moving a value between lists allocates
// nothing.
package dlist

// A Node is a value's place in at most one list. Its owner sets Value once.
type Node[T any] struct {
	Value      *T
	prev, next *Node[T]
	list       *List[T]
}

// List returns the list that holds n, or nil.
func (n *Node[T]) List() *List[T] { return n.list }

// Next returns the value after n, or nil.
func (n *Node[T]) Next() *T { return n.next.value() }

func (n *Node[T]) value() *T {
	if n == nil {
		return nil
	}
	return n.Value
}

// Remove takes n out of its list, if it is in one.
func (n *Node[T]) Remove() {
	l := n.list
	if l == nil {
		return
	}
	if n.prev == nil {
		l.front = n.next
	} else {
		n.prev.next = n.next
	}
	if n.next == nil {
		l.back = n.prev
	} else {
		n.next.prev = n.prev
	}
	n.prev, n.next, n.list = nil, nil, nil
	l.len--
}

// A List is empty when zero, and must not be copied.
type List[T any] struct {
	front, back *Node[T]
	len         int
}

// Len returns the number of values in the list.
func (l *List[T]) Len() int { return l.len }

// Front returns the first value, or nil.
func (l *List[T]) Front() *T { return l.front.value() }

// Back returns the last value, or nil.
func (l *List[T]) Back() *T { return l.back.value() }

// PushBack moves n, from wherever it is, to the end of l.
func (l *List[T]) PushBack(n *Node[T]) {
	n.Remove()
	n.prev, n.list = l.back, l
	if l.back == nil {
		l.front = n
	} else {
		l.back.next = n
	}
	l.back = n
	l.len++
}
