package forward

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
)

// DefaultPort is the TCP port of an address that names none.
const DefaultPort = "7600"

// maxSocketPath is the room in a sockaddr_un.
const maxSocketPath = 107

// parseAddress accepts HOST:PORT, HOST, :PORT (on loopback) and unix:PATH.
func parseAddress(s string) (network, address string, err error) {
	s = strings.TrimSpace(s)
	if path, ok := strings.CutPrefix(s, "unix:"); ok {
		if path = strings.TrimPrefix(path, "//"); path == "" || len(path) > maxSocketPath {
			return "", "", fmt.Errorf("address %q: a socket's path has 1 to %d bytes", s, maxSocketPath)
		}
		return "unix", path, nil
	}
	host, port, err := net.SplitHostPort(s)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(s, "["), "]"), DefaultPort
		if strings.Trim(host, "0123456789") == "" || strings.Contains(host, ":") && net.ParseIP(host) == nil {
			host = "/"
		}
	}
	if strings.ContainsAny(host, "/ ") || strings.HasPrefix(port, "/") {
		return "", "", fmt.Errorf("address %q is neither HOST:PORT nor unix:PATH", s)
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", "", fmt.Errorf("address %q: the port must be a number from 0 to 65535", s)
	}
	if host == "" {
		host = "127.0.0.1"
	}
	return "tcp", net.JoinHostPort(host, port), nil
}

// CheckAddress reports what is wrong with an address, if anything.
func CheckAddress(address string) error {
	_, _, err := parseAddress(address)
	return err
}

// listen takes over a unix socket only if it is one, and dead.
func listen(s string) (net.Listener, error) {
	network, address, err := parseAddress(s)
	if err != nil {
		return nil, err
	}
	ln, err := net.Listen(network, address)
	if network == "unix" && errors.Is(err, syscall.EADDRINUSE) && isDeadSocket(address) && os.Remove(address) == nil {
		ln, err = net.Listen(network, address)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s: %w", address, plainCause(err))
	}
	return ln, nil
}

func isDeadSocket(path string) bool {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != os.ModeSocket {
		return false
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		_ = conn.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}

// plainCause strips from a network error what its caller is about to say.
func plainCause(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	return err
}
