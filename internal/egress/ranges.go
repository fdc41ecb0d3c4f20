package egress

import (
	"net/netip"
	"slices"
)

// specialRanges holds IANA's IPv4 and IPv6 special-purpose address registries.
type specialRanges struct {
	blocked                  []netip.Prefix
	global, nat64, sixToFour netip.Prefix
}

func newSpecialRanges() specialRanges {
	ranges := specialRanges{
		global:    netip.MustParsePrefix("2000::/3"), // All of IPv6 outside it is special or unassigned.
		nat64:     netip.MustParsePrefix("64:ff9b::/96"),
		sixToFour: netip.MustParsePrefix("2002::/16"),
	}
	for _, prefix := range []string{
		"0.0.0.0/8",         // This network.
		"10.0.0.0/8",        // Private.
		"100.64.0.0/10",     // Carrier-grade NAT.
		"127.0.0.0/8",       // Loopback.
		"168.63.129.16/32",  // Not IANA's: the host agent of every Azure machine.
		"169.254.0.0/16",    // Link-local, with the clouds' metadata services.
		"172.16.0.0/12",     // Private.
		"192.0.0.0/24",      // Protocol assignments.
		"192.0.2.0/24",      // Documentation.
		"192.31.196.0/24",   // AS112.
		"192.52.193.0/24",   // Multicast tunnelling.
		"192.88.99.0/24",    // 6to4 relays.
		"192.168.0.0/16",    // Private.
		"192.175.48.0/24",   // AS112.
		"198.18.0.0/15",     // Benchmarking.
		"198.51.100.0/24",   // Documentation.
		"203.0.113.0/24",    // Documentation.
		"224.0.0.0/4",       // Multicast.
		"240.0.0.0/4",       // Reserved, and broadcast.
		"2001::/23",         // Protocol assignments, with Teredo.
		"2001:db8::/32",     // Documentation.
		"2620:4f:8000::/48", // AS112.
		"3fff::/20",         // Documentation.
	} {
		ranges.blocked = append(ranges.blocked, netip.MustParsePrefix(prefix))
	}
	return ranges
}

// isPublic reports whether addr is on the public internet. An IPv6 address that embeds an IPv4 address (IPv4-mapped,
// NAT64 or 6to4) is public only if the IPv4 address is.
func (r specialRanges) isPublic(addr netip.Addr) bool {
	switch b := addr.As16(); {
	case addr.Is4(), addr.Is4In6():
		addr = addr.Unmap()
	case r.nat64.Contains(addr):
		addr = netip.AddrFrom4([4]byte(b[12:]))
	case r.sixToFour.Contains(addr):
		addr = netip.AddrFrom4([4]byte(b[2:]))
	case !r.global.Contains(addr):
		return false
	}
	return !slices.ContainsFunc(r.blocked, func(p netip.Prefix) bool { return p.Contains(addr) })
}
