package output

import (
	"time"

	"github.com/schollz/progressbar/v3"
)

// ProgressBar starts a progress bar, which is visible only on a terminal. Pass -1 if the total is unknown.
func (p Printer) ProgressBar(description string, total int64) *progressbar.ProgressBar {
	return progressbar.NewOptions64(total,
		progressbar.OptionSetWriter(p.w),
		progressbar.OptionSetVisibility(IsTerminal(p.w)),
		progressbar.OptionSetDescription(description),
		progressbar.OptionSetRenderBlankState(true),
		progressbar.OptionSetSpinnerChangeInterval(0),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionClearOnFinish(),
	)
}
