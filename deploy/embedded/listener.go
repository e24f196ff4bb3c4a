package embedded

import (
	"bufio"
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"sync"
)

// ownerListener accepts connections only from this process's user and from root,
// and drops them all when it is closed.
type ownerListener struct {
	net.Listener
	advertised netip.AddrPort
	private    bool

	opened   chan struct{}
	open     func() // lets Accept begin
	lifetime context.Context
	end      context.CancelFunc
}

func listenForOwner(cfg KafkaConfig) (*ownerListener, error) {
	inner, err := listen(cfg.Port, cfg.Dir)
	if err != nil {
		return nil, err
	}
	l := &ownerListener{Listener: inner, advertised: cfg.Advertise, opened: make(chan struct{})}
	l.open = sync.OnceFunc(func() { close(l.opened) })
	l.lifetime, l.end = context.WithCancel(context.Background())
	_, l.private = socketOwner(addrPort(inner.Addr()), netip.AddrPortFrom(netip.IPv4Unspecified(), 0))
	return l, nil
}

func (l *ownerListener) Addr() net.Addr {
	if l.advertised.IsValid() {
		return net.TCPAddrFromAddrPort(l.advertised)
	}
	return l.Listener.Addr()
}

func (l *ownerListener) Accept() (net.Conn, error) {
	<-l.opened
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if l.admits(conn) {
			return &acceptedConn{conn, context.AfterFunc(l.lifetime, func() { _ = conn.Close() })}, nil
		}
		_ = conn.Close()
	}
}

func (l *ownerListener) admits(conn net.Conn) bool {
	if !l.private {
		return true
	}
	uid, found := socketOwner(addrPort(conn.RemoteAddr()), addrPort(conn.LocalAddr()))
	return found && (uid == 0 || uid == os.Geteuid())
}

func (l *ownerListener) Close() error {
	defer l.open()
	l.end()
	return l.Listener.Close()
}

type acceptedConn struct {
	net.Conn
	forget func() bool
}

func (c *acceptedConn) Close() error {
	c.forget()
	return c.Conn.Close()
}

// socketOwner returns the user of the open IPv4 socket between two addresses.
func socketOwner(local, remote netip.AddrPort) (uid int, found bool) {
	// The tables are no snapshot: a row can be missed while other sockets come and go.
	for range 3 {
		if uid, found = findSocket("/proc/net/tcp", local, remote); found {
			return uid, true
		}
		// Java reaches IPv4 addresses through IPv6 sockets.
		if uid, found = findSocket("/proc/net/tcp6", mapped(local), mapped(remote)); found {
			return uid, true
		}
	}
	return 0, false
}

func mapped(a netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom16(a.Addr().As16()), a.Port())
}

func findSocket(table string, local, remote netip.AddrPort) (uid int, found bool) {
	const uidColumn, inodeColumn = 7, 9
	file, err := os.Open(table)
	if err != nil {
		return 0, false
	}
	defer func() { _ = file.Close() }()
	addresses := ": " + procAddress(local) + " " + procAddress(remote) + " "
	for rows := bufio.NewScanner(file); rows.Scan(); {
		row := rows.Text()
		if !strings.Contains(row, addresses) {
			continue
		}
		// A socket that its process has closed has no inode, and is listed as root's.
		if columns := strings.Fields(row); len(columns) > inodeColumn && columns[inodeColumn] != "0" {
			uid, err := strconv.Atoi(columns[uidColumn])
			return uid, err == nil
		}
	}
	return 0, false
}

func procAddress(a netip.AddrPort) string {
	var text []byte
	for ip := a.Addr().AsSlice(); len(ip) > 0; ip = ip[4:] {
		text = fmt.Appendf(text, "%08X", binary.NativeEndian.Uint32(ip))
	}
	return fmt.Sprintf("%s:%04X", text, a.Port())
}
