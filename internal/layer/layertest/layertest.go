// Package layertest makes every call of package zoidfs on a layer, so that the layer's test fails when it
// forgets one. [Calls] lists the calls, and a [Spy] below the layer shows what gets through.
package layertest

import (
	"context"
	"reflect"
	"testing"

	"github.com/iofwd/iofwd/zoidfs"
)

// A Call is a method of [zoidfs.FS] or of an optional interface.
type Call struct {
	Name       string
	Effect     Effect
	Permission Permission
}

// An Effect is what a call does to files.
type Effect uint8

// The effects. The zero Effect is invalid.
const (
	Looks           Effect = iota + 1 // changes nothing, and moves no data
	ReadsData                         // returns a file's bytes
	ChangesMetadata                   // changes names, attributes or locks
	ChangesData                       // changes a file's bytes or size, and moves no data
	WritesData                        // stores the caller's bytes
)

// Mutates reports whether the call changes anything.
func (c Call) Mutates() bool { return c.Effect >= ChangesMetadata }

// MovesData reports whether a file's bytes travel with the call.
func (c Call) MovesData() bool { return c.Effect == ReadsData || c.Effect == WritesData }

// A Permission says who checks that a user may make a call.
type Permission uint8

// The permissions. The zero Permission is invalid.
const (
	ShowsNothing Permission = iota + 1 // whoever has found the file may make the call
	CheckedBelow                       // the call always reaches the back end, which checks it
	NeedsRead                          // a cache or a shared descriptor may serve the call, so the guard checks it
	NeedsWrite                         // the same, for the right to write
	NeedsBoth                          // the same, for the right to read one file and to write another
)

// The arguments of a call name these files. A bare handle is that of File, and a name is Entry in Dir.
const (
	File  = "file"
	Dir   = "dir"
	Entry = "entry"
)

// Each runs a subtest for every call, with a new spy.
func Each(t *testing.T, test func(*testing.T, Call, *Spy)) {
	for _, call := range Calls {
		t.Run(call.Name, func(t *testing.T) { test(t, call, new(Spy)) })
	}
}

// Make makes the call on a layer, with the handles of the zero Spy, and with the arguments that ask for
// most: a create is exclusive, and a lock is a write lock. It fails the test if the layer lacks the method.
func (c Call) Make(ctx context.Context, t *testing.T, layer zoidfs.FS) (results []any, err error) {
	t.Helper()
	method := reflect.ValueOf(layer).MethodByName(c.Name)
	if !method.IsValid() {
		t.Fatalf("%T has no method %s", layer, c.Name)
	}
	args := []reflect.Value{reflect.ValueOf(ctx)}
	for i, signature := 1, method.Type(); i < signature.NumIn(); i++ {
		param := signature.In(i)
		if signature.IsVariadic() && i == signature.NumIn()-1 {
			param = param.Elem()
		}
		args = append(args, argument(param))
	}
	for _, result := range method.Call(args) {
		results = append(results, result.Interface())
	}
	err, _ = results[len(results)-1].(error)
	return results[:len(results)-1], err
}

func argument(param reflect.Type) reflect.Value {
	var spy Spy
	for _, sample := range []any{
		spy.Handle(File), zoidfs.Name{Dir: spy.Handle(Dir), Name: Entry}, Entry, 1, int64(1), []byte{1}, zoidfs.At([]byte{1}, 0),
		zoidfs.Create{Exclusive: true}, zoidfs.Lock{Type: zoidfs.WriteLock},
	} {
		if reflect.TypeOf(sample) == param {
			return reflect.ValueOf(sample)
		}
	}
	return reflect.Zero(param)
}

// Passes makes the call on a layer, and fails the test unless it succeeds and reaches the spy exactly once.
func (c Call) Passes(ctx context.Context, t *testing.T, layer zoidfs.FS, spy *Spy) {
	t.Helper()
	if _, err := c.Make(ctx, t, layer); err != nil || len(spy.Seen(c.Name)) != 1 {
		t.Errorf("%s reached the layer below %d times, with error %v", c.Name, len(spy.Seen(c.Name)), err)
	}
}
