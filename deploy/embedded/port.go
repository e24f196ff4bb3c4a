package embedded

import (
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
)

var loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// listen opens a loopback port. For port 0 it prefers the one last used with dir, if there is a dir,
// so that clients find a restarted server where they left it.
func listen(port int, dir string) (net.Listener, error) {
	if port != 0 || dir == "" {
		return listenOn(port)
	}
	path := filepath.Join(dir, "port")
	saved, _ := os.ReadFile(path)
	if last, err := strconv.Atoi(string(saved)); err == nil {
		if listener, err := listenOn(last); err == nil {
			return listener, nil
		}
	}
	listener, err := listenOn(0)
	if err == nil {
		// Without the file, the next start merely takes another port.
		_ = os.WriteFile(path, []byte(strconv.Itoa(int(addrPort(listener.Addr()).Port()))), 0o600)
	}
	return listener, err
}

func listenOn(port int) (net.Listener, error) {
	return net.Listen("tcp4", net.JoinHostPort(loopback.String(), strconv.Itoa(port)))
}

func addrPort(addr net.Addr) netip.AddrPort {
	a := addr.(*net.TCPAddr).AddrPort()
	return netip.AddrPortFrom(a.Addr().Unmap(), a.Port())
}
