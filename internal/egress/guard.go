package egress

import (
	"fmt"
	"net/netip"
	"slices"
)

// A Guard keeps requests to URLs that strangers choose away from addresses that are not on the public internet.
type Guard struct {
	allow   []netip.Prefix
	own     func(netip.AddrPort) bool
	special specialRanges
}

// NewGuard lets requests into the ranges of allow too, but never to an address for which own, if given, is true.
func NewGuard(allow []netip.Prefix, own func(netip.AddrPort) bool) *Guard {
	g := &Guard{own: own, special: newSpecialRanges()}
	for _, prefix := range allow {
		if prefix.Addr().Is4In6() && prefix.Bits() >= 96 {
			prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
		}
		g.allow = append(g.allow, prefix)
	}
	return g
}

const mustBeHTTPS = "must be HTTPS: plain HTTP goes only into a range given with --allow-net"

// judge says why an address may not be dialled. insideOnly is for plain HTTP where HTTPS is called for.
func (g *Guard) judge(to netip.AddrPort, insideOnly bool) error {
	addr := to.Addr().Unmap().WithZone("")
	allowed := slices.ContainsFunc(g.allow, func(p netip.Prefix) bool { return p.Contains(addr) })
	switch {
	case addr.IsUnspecified(), addr.IsMulticast(): // The first of these would reach this machine.
		return fmt.Errorf("%v is not the address of a host, and --allow-net cannot open it", addr)
	case !allowed && !g.special.isPublic(addr):
		return fmt.Errorf("%v is not a public address: the operator can open its range with --allow-net", addr)
	case g.own != nil && g.own(netip.AddrPortFrom(addr, to.Port())):
		return fmt.Errorf("%v is one of Ringback's own addresses, which --allow-net never opens", to)
	case !allowed && insideOnly:
		return fmt.Errorf("a URL at %v %s", addr, mustBeHTTPS)
	}
	return nil
}
