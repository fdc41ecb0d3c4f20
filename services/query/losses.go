package query

import (
	"context"
	"fmt"
	"strings"
	"time"
)

// maxListed limits how many losses, and how many unreadable endpoints, the status names.
const maxListed = 20

// dataProblems describes the data that has been lost recently, and the endpoints whose records cannot be read.
func (s *Service) dataProblems(ctx context.Context) []string {
	var problems []string
	losses, err := s.config.Broker.RecentLosses(ctx)
	if err != nil {
		first, _, _ := strings.Cut(err.Error(), "\n")
		problems = append(problems, fmt.Sprintf("The streams cannot be checked: %s.", first))
	}
	for _, loss := range losses[max(len(losses)-maxListed, 0):] { // Older losses must not hide a new one.
		noticed := loss.GetChange().GetTime().AsTime().Format(time.RFC3339)
		problems = append(problems, fmt.Sprintf("Data was lost (noticed %s). %s", noticed, loss.GetDescription()))
	}
	if more := len(losses) - maxListed; more > 0 {
		problems = append(problems, fmt.Sprintf("The change log lists %d more losses.", more))
	}
	unreadable := s.config.Registry.UnreadableEndpoints()
	for _, endpoint := range unreadable[:min(len(unreadable), maxListed)] {
		problems = append(problems, fmt.Sprintf("Deliveries wait for an endpoint whose record cannot be read: %s.", endpoint))
	}
	if more := len(unreadable) - maxListed; more > 0 {
		problems = append(problems, fmt.Sprintf("The records of %d more endpoints cannot be read.", more))
	}
	return problems
}
