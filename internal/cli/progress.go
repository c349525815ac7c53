package cli

import (
	"context"
	"fmt"
	"io"
	"sync"
	"time"
)

const (
	progressLook  = time.Second      // between two looks at what is left
	progressLines = 10 * time.Second // between two lines, if they are not on a terminal
)

// ShowProgress tells how many bytes are left to store and how long that will take, until stop is called. It says nothing
// in the first two seconds, nor while left fails or returns 0.
func ShowProgress(w io.Writer, left func(context.Context) (int64, error)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var showing sync.WaitGroup
	showing.Go(func() {
		var pace pace
		var shownAt time.Time
		onTerminal, looks := IsTerminal(w), time.NewTicker(progressLook)
		defer looks.Stop()
		for {
			select {
			case <-looks.C:
			case <-ctx.Done():
				if onTerminal && !shownAt.IsZero() {
					fmt.Fprint(w, "\r\x1b[K")
				}
				return
			}
			bytes, err := left(ctx)
			if err != nil || bytes == 0 {
				continue
			}
			switch text := pace.describe(time.Now(), bytes); {
			case text == "":
			case onTerminal:
				shownAt = time.Now()
				fmt.Fprint(w, "\r\x1b[K", text)
			case time.Since(shownAt) >= progressLines:
				shownAt = time.Now()
				fmt.Fprintln(w, text)
			}
		}
	})
	return func() {
		cancel()
		showing.Wait()
	}
}

// paceLooks is how many looks the rate is taken from.
const paceLooks = 20

// A pace is the latest looks at what is left, oldest first.
type pace []look

type look struct {
	at   time.Time
	left int64
}

// describe takes in a look. For the first it returns nothing, since a rate needs two.
func (p *pace) describe(now time.Time, left int64) string {
	*p = append((*p)[max(len(*p)-paceLooks+1, 0):], look{now, left})
	if len(*p) == 1 {
		return ""
	}
	peak := (*p)[0] // what is left grows while compute nodes still write
	for _, l := range *p {
		if l.left > peak.left {
			peak = l
		}
	}
	if peak.left == left {
		return fmt.Sprintf("draining: %v left", Size(left))
	}
	rate := float64(peak.left-left) / now.Sub(peak.at).Seconds()
	seconds := min(float64(left)/rate+1, 1e9)
	return fmt.Sprintf("draining: %v left at %v/s, about %v to go", Size(left), Size(rate), time.Duration(seconds)*time.Second)
}
