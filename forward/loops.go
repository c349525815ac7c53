package forward

import (
	"fmt"
	"log/slog"

	"github.com/panjf2000/gnet/v2"
)

// startLoops starts event loops, to which accepted connections are then handed
// with a *conn as their context.
func startLoops(n int) (*gnet.Client, error) {
	loops, err := gnet.NewClient(&events{}, gnet.WithNumEventLoop(n), gnet.WithLogger(gnetLog{}),
		gnet.WithTCPNoDelay(gnet.TCPNoDelay),
		// A small read takes many small frames. A large payload is read past
		// this buffer, straight into its own.
		gnet.WithReadBufferCap(64<<10))
	if err != nil {
		return nil, err
	}
	return loops, loops.Start()
}

type events struct{ gnet.BuiltinEventEngine }

func (*events) OnOpen(gc gnet.Conn) ([]byte, gnet.Action) {
	gc.Context().(*conn).onOpen(gc)
	return nil, gnet.None
}

func (*events) OnTraffic(gc gnet.Conn) gnet.Action {
	if !gc.Context().(*conn).onTraffic() {
		return gnet.Close
	}
	return gnet.None
}

func (*events) OnClose(gc gnet.Conn, _ error) gnet.Action {
	gc.Context().(*conn).onClose()
	return gnet.None
}

// gnetLog keeps gnet's chatter off standard output. It has one logger for the
// whole process, so its errors go to the default one.
type gnetLog struct{}

func (gnetLog) Debugf(string, ...any) {}
func (gnetLog) Infof(string, ...any)  {}
func (gnetLog) Warnf(string, ...any)  {}

func (gnetLog) Errorf(format string, args ...any) {
	slog.Debug("event loop", "message", fmt.Sprintf(format, args...))
}

func (gnetLog) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
