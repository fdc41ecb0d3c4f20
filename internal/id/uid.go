package id

import (
	"crypto/rand"
	"encoding/binary"
	"strconv"
)

// A UID identifies one incarnation of a tenant, key or endpoint: deleting one and creating it again with the same id
// gives it a new UID. Subjects and storage keys are built from UIDs, so they never contain text that a user chose. The
// zero UID identifies nothing.
type UID uint64

// System is the UID under which broadcasts are stored. No tenant has it.
const System UID = 1

// NewUID returns a random UID.
func NewUID() UID {
	var b [8]byte
	_, _ = rand.Read(b[:]) // It never fails.
	return UID(binary.BigEndian.Uint64(b[:]) | 1<<62)
}

// ParseUID parses the output of String, and reports whether s is valid.
func ParseUID(s string) (UID, bool) {
	n, err := strconv.ParseUint(s, 36, 64)
	return UID(n), err == nil
}

// String returns the UID in base 36, with lower-case letters.
func (u UID) String() string { return strconv.FormatUint(uint64(u), 36) }

// Operator is the id of the tenant that receives operational events.
const Operator = "_operator"
