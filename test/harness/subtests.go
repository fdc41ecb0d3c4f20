package harness

import (
	"path"
	"reflect"
	"runtime"
	"testing"
)

// RunSubtests runs each function as a subtest on this system, under the function's name.
func (s *System) RunSubtests(t *testing.T, tests ...func(*testing.T, *System)) {
	for _, test := range tests {
		name := path.Ext(runtime.FuncForPC(reflect.ValueOf(test).Pointer()).Name())[1:]
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, s)
		})
	}
}
