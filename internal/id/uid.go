package id

import (
	"crypto/rand"
	"encoding/binary"
	"strconv"
)

// A UID names one life of a tenant, key or endpoint: one that is created again under the same id gets another.
// Subjects and storage keys are made of UIDs, so no text that a user chose ever ends up in one.
type UID uint64

// System is the UID under which broadcasts are kept. No tenant has it, and 0 names nothing.
const System UID = 1

// NewUID is a random UID.
func NewUID() UID {
	var b [8]byte
	_, _ = rand.Read(b[:]) // It never fails.
	return UID(binary.BigEndian.Uint64(b[:]) | 1<<62)
}

// ParseUID reads what String wrote.
func ParseUID(s string) (UID, bool) {
	n, err := strconv.ParseUint(s, 36, 64)
	return UID(n), err == nil
}

// String is the UID in small letters and digits.
func (u UID) String() string { return strconv.FormatUint(uint64(u), 36) }

// Operator is the id of the tenant that receives operational events.
const Operator = "_operator"
