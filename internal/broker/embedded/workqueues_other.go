//go:build !linux

package embedded

import "errors"

func syncAllWrites(string) error { return errors.ErrUnsupported }
