package cli

import (
	"fmt"

	"github.com/spf13/pflag"
)

// normalizeAddrs replaces the value of each named flag with the result of normalize. It skips a flag that the command
// does not have.
func normalizeAddrs(flags *pflag.FlagSet, normalize func(string) (string, error), names ...string) error {
	for _, name := range names {
		flag := flags.Lookup(name)
		if flag == nil {
			continue
		}
		addr, err := normalize(flag.Value.String())
		if err == nil {
			err = flag.Value.Set(addr)
		}
		if err != nil {
			return fmt.Errorf("--%s: %w", name, err)
		}
	}
	return nil
}
