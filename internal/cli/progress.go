package cli

import (
	"time"

	"github.com/schollz/progressbar/v3"
)

// progress starts a bar among the notes, which only a terminal shows. A total of -1 is unknown.
func (c *client) progress(doing string, total int64) *progressbar.ProgressBar {
	return progressbar.NewOptions64(total,
		progressbar.OptionSetWriter(c.notes.w),
		progressbar.OptionSetVisibility(isTerminal(c.notes.w)),
		progressbar.OptionSetDescription(doing),
		progressbar.OptionSetRenderBlankState(true),
		progressbar.OptionSetSpinnerChangeInterval(0),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionClearOnFinish(),
	)
}
