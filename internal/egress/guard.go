package egress

import (
	"fmt"
	"net/netip"
	"slices"
)

// A Guard prevents requests to user-supplied URLs from reaching addresses that are not on the public internet.
type Guard struct {
	allow   []netip.Prefix
	own     func(netip.AddrPort) bool
	special specialRanges
}

// NewGuard returns a Guard that permits public addresses and the ranges in allow. It always rejects an address for
// which own returns true. own may be nil.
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

// checkAddr returns an error if the address must not be dialled. If allowedNetsOnly is set, public addresses are
// rejected too; that is the rule for plain HTTP when the profile requires HTTPS.
func (g *Guard) checkAddr(to netip.AddrPort, allowedNetsOnly bool) error {
	addr := to.Addr().Unmap().WithZone("")
	allowed := slices.ContainsFunc(g.allow, func(p netip.Prefix) bool { return p.Contains(addr) })
	switch {
	case addr.IsUnspecified(), addr.IsMulticast(): // The unspecified address would reach this machine.
		return fmt.Errorf("%v is not the address of a host, and --allow-net cannot open it", addr)
	case !allowed && !g.special.isPublic(addr):
		return fmt.Errorf("%v is not a public address: the operator can open its range with --allow-net", addr)
	case g.own != nil && g.own(netip.AddrPortFrom(addr, to.Port())):
		return fmt.Errorf("%v is one of Ringback's own addresses, which --allow-net never opens", to)
	case !allowed && allowedNetsOnly:
		return fmt.Errorf("a URL at %v %s", addr, mustBeHTTPS)
	}
	return nil
}
