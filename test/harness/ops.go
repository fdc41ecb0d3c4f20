package harness

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// Ops gets a path from the process's ops listener. Any status but 200 is an error.
func (p *Process) Ops(path string) (string, error) { return get("http://" + p.OpsAddr + path) }

// Metric returns the sum of the process's samples that have the name and all the labels, each written `key="value"`.
func (p *Process) Metric(t testing.TB, name string, labels ...string) float64 {
	t.Helper()
	page, err := p.Ops("/metrics")
	require.NoError(t, err)
	var sum float64
	for line := range strings.Lines(page) {
		if !strings.HasPrefix(line, name+" ") && !strings.HasPrefix(line, name+"{") ||
			slices.ContainsFunc(labels, func(label string) bool { return !strings.Contains(line, label) }) {
			continue
		}
		value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
		require.NoError(t, err)
		sum += value
	}
	return sum
}

func get(url string) (string, error) {
	response, err := HTTPClient().Get(url)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", url, response.Status, body)
	}
	return string(body), err
}

// HTTPClient returns a client that follows no redirects, uses no proxy, and keeps no idle connections, which a restart
// could break.
func HTTPClient() *http.Client {
	return &http.Client{
		Timeout:       WaitTimeout,
		Transport:     &http.Transport{DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}
