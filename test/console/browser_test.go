// Package console_test tests the web console in headless Chromium, against a real system.
package console_test

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/proto"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/ysmood/gson"

	"github.com/ringback-dev/ringback/test/harness"
)

// chromium returns the path of the browser: RINGBACK_TEST_CHROMIUM if it is set, or else the first one installed.
func chromium(t *testing.T) string {
	for _, name := range []string{
		cmp.Or(os.Getenv("RINGBACK_TEST_CHROMIUM"), "chromium"), "chromium-browser", "google-chrome",
		"/Applications/Chromium.app/Contents/MacOS/Chromium", "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
	} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	t.Fatal("there is no Chromium: run scripts/install-test-needs, or set RINGBACK_TEST_CHROMIUM")
	return ""
}

// startBrowser starts a browser that can reach only 127.0.0.1 and localhost.
func startBrowser(t *testing.T, flags ...string) *rod.Browser {
	p := harness.NewProcess(t, "chromium", chromium(t),
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-dev-shm-usage", "--use-mock-keychain",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-extensions",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
		"--remote-debugging-port=0", "--user-data-dir="+t.TempDir())
	p.Args = append(p.Args, flags...)
	if os.Geteuid() == 0 {
		p.Args = append(p.Args, "--no-sandbox") // As root it will not start otherwise.
	}
	p.Launch(t)
	p.AwaitLog(t, "DevTools listening on ws://")
	browser := rod.New().NoDefaultDevice().ControlURL(regexp.MustCompile(`ws://\S+`).FindString(p.Log()))
	require.NoError(t, browser.Connect())
	t.Cleanup(func() {
		_ = browser.Close() // The browser may disconnect before it responds.
		p.Wait(t)
	})
	return browser
}

// tab is a browser tab with its own cookies. A script error or a violation of the content security policy in it fails
// the test.
type tab struct {
	t    *testing.T
	page *rod.Page

	mu         sync.Mutex
	pageErrors []string
}

func newTab(t *testing.T, browser *rod.Browser) *tab {
	private, err := browser.Incognito()
	require.NoError(t, err)
	page, err := private.Page(proto.TargetCreateTarget{})
	require.NoError(t, err)
	b := &tab{t: t, page: page.Context(t.Context())}
	b.resize(1280, 800)
	require.NoError(t, proto.EmulationSetFocusEmulationEnabled{Enabled: true}.Call(page))

	recordError := func(text string) {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.pageErrors = append(b.pageErrors, text)
	}
	go b.page.EachEvent(
		func(e *proto.RuntimeExceptionThrown) { recordError(e.ExceptionDetails.Exception.Description) },
		func(e *proto.LogEntryAdded) {
			if e.Entry.Source == proto.LogLogEntrySourceSecurity {
				recordError(e.Entry.Text)
			}
		},
	)()
	t.Cleanup(func() {
		assert.Empty(t, b.takePageErrors())
		assert.NoError(t, private.Close())
	})
	return b
}

func (b *tab) takePageErrors() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	taken := b.pageErrors
	b.pageErrors = nil
	return taken
}

func (b *tab) resize(width, height int) {
	require.NoError(b.t, b.page.SetViewport(&proto.EmulationSetDeviceMetricsOverride{
		Width: width, Height: height, DeviceScaleFactor: 1,
	}))
}

// eval calls a JavaScript function in the page, and retries until it does not throw.
func (b *tab) eval(function string, args ...any) (value gson.JSON) {
	b.t.Helper()
	harness.Eventually(b.t, func() error {
		result, err := b.page.Timeout(harness.WaitTimeout).Eval(function, args...)
		if err == nil {
			value = result.Value
		}
		return err
	})
	return value
}

// navigate calls act, waits until a new page has loaded, and returns that page's HTTP status.
func (b *tab) navigate(act func()) int {
	b.t.Helper()
	b.eval(`() => { window.left = true }`)
	act()
	return b.eval(`() => {
		if (window.left || document.readyState != "complete") throw "no new page has loaded";
		return performance.getEntriesByType("navigation")[0].responseStatus;
	}`).Int()
}

func (b *tab) open(url string) int {
	b.t.Helper()
	return b.navigate(func() { require.NoError(b.t, b.page.Navigate(url)) })
}

// click clicks the visible control with the given label. It finds and clicks the control in one script, because a live
// update can replace it at any time.
func (b *tab) click(words string) {
	b.t.Helper()
	b.eval(`(words) => {
		const control = [...document.querySelectorAll("a, button, summary, label.check")]
			.find((c) => c.checkVisibility() && c.innerText.split("\n")[0].trim() == words);
		if (!control) throw "nothing says " + words + " in:\n" + document.body.innerText;
		control.click();
	}`, words)
}

// follow clicks a link or submit button, and returns the HTTP status of the page that loads.
func (b *tab) follow(words string) int {
	b.t.Helper()
	return b.navigate(func() { b.click(words) })
}

// fill types text into the visible field with the given name. It sets select and date fields directly.
func (b *tab) fill(name, text string) {
	b.t.Helper()
	typed := b.eval(`(name, text) => {
		const field = [...document.getElementsByName(name)].find((f) => f.checkVisibility());
		field.focus();
		if (field.options) field.value = [...field.options].find((o) => o.text == text).value;
		else field.value = field.type == "datetime-local" ? text : "";
		return !field.options && field.value != text;
	}`, name, text).Bool()
	if typed {
		require.NoError(b.t, b.page.InsertText(text))
	}
}

func (b *tab) text(selector string) string {
	b.t.Helper()
	return b.eval(`(selector) => document.querySelector(selector).innerText`, selector).Str()
}

func (b *tab) count(selector string) int {
	b.t.Helper()
	return b.eval(`(selector) => document.querySelectorAll(selector).length`, selector).Int()
}

func (b *tab) html() string { return b.eval(`() => document.documentElement.outerHTML`).Str() }
func (b *tab) url() string  { return b.eval(`() => location.href`).Str() }

// awaitText waits, without reloading, until the selected element shows the texts in order.
func (b *tab) awaitText(selector string, texts ...string) {
	b.t.Helper()
	harness.Eventually(b.t, func() error {
		shown := b.text(selector)
		rest := shown
		for _, text := range texts {
			var found bool
			_, rest, found = strings.Cut(rest, text)
			if !found {
				return fmt.Errorf("%q is missing from %s, or out of order:\n%s", text, selector, shown)
			}
		}
		return nil
	})
}
