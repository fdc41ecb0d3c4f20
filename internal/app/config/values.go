package config

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/ringback-dev/ringback/internal/api/lenient"
)

// Duration is a flag value for a duration such as 90s, 5m or 7d.
type Duration time.Duration

// Set implements pflag.Value.
func (d *Duration) Set(s string) error {
	parsed, err := lenient.Duration(s)
	if err == nil && parsed < 0 {
		err = errors.New("must not be negative")
	}
	*d = Duration(parsed)
	return err
}

// Type implements pflag.Value.
func (*Duration) Type() string { return "duration" }

func (d *Duration) String() string {
	if day := Duration(24 * time.Hour); *d > 0 && *d%day == 0 {
		return fmt.Sprintf("%dd", *d/day)
	}
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(time.Duration(*d).String())
}

// Size is a flag value for a number of bytes, such as 500MB or 10GiB.
type Size int64

// Set implements pflag.Value.
func (s *Size) Set(text string) error {
	n, err := lenient.Size(text)
	*s = Size(n)
	return err
}

// Type implements pflag.Value.
func (*Size) Type() string { return "size" }

func (s *Size) String() string { return strconv.FormatInt(int64(*s), 10) }

// Nets is a flag value for CIDR ranges, given by repeating the flag or separated by commas. A bare address is a range
// that contains only that address.
type Nets []netip.Prefix

// Set implements pflag.Value.
func (n *Nets) Set(text string) error {
	for _, one := range strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) }) {
		prefix, err := netip.ParsePrefix(one)
		if addr, addrErr := netip.ParseAddr(one); addrErr == nil && addr.Zone() == "" {
			prefix, err = netip.PrefixFrom(addr, addr.BitLen()), nil
		}
		if err != nil {
			return fmt.Errorf("%q is not a range, such as 10.0.0.0/8", one)
		}
		*n = append(*n, prefix.Masked())
	}
	return nil
}

// Type implements pflag.Value.
func (*Nets) Type() string { return "cidr" }

func (n *Nets) String() string {
	var all []string
	for _, prefix := range *n {
		all = append(all, prefix.String())
	}
	return strings.Join(all, ",")
}
