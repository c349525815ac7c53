package cli

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/coreos/go-systemd/v22/daemon"
)

// release is set by the Makefile, which builds without Go's record of the checkout.
var release string

func version() string {
	name := "(unknown)"
	if info, ok := debug.ReadBuildInfo(); ok {
		name = info.Main.Version
	}
	return fmt.Sprintf("%s (%s, %s)", cmp.Or(release, name), runtime.Version(), runtime.GOARCH)
}

// Ready tells systemd, if that has started the program, that it serves.
func Ready() { _, _ = daemon.SdNotify(false, daemon.SdNotifyReady) } // if it cannot be told, it will say so

// Stopping tells it that the program drains.
func Stopping() { _, _ = daemon.SdNotify(false, daemon.SdNotifyStopping) }
