package draw

import (
	"fmt"
	"image"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/imaflow/imaflow/sink/internal/console/read"
)

func TestEveryDeviceIsDrawnOnceWithRoomOfItsOwn(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 500 {
		// Even rounds are as a kernel allows. Odd ones have circles and repeated numbers.
		devices, honest := make([]read.Device, 1+random.IntN(12)), round%2 == 0
		for i := range devices {
			number, lowest := i, i+1
			if !honest {
				number, lowest = random.IntN(10), 0
			}
			devices[i].Number = fmt.Sprint(number)
			for range random.IntN(3) {
				devices[i].Beneath = append(devices[i].Beneath, fmt.Sprint(lowest+random.IntN(8)))
			}
		}
		drawn := 0
		for _, s := range Stacks(devices) {
			area := func(b *Box) image.Rectangle { return image.Rect(b.X, b.Y, b.X+b.Width, b.Y+b.Height) }
			for i, b := range s.Boxes {
				if b.Device != nil {
					drawn++
				}
				if !area(b).In(image.Rect(0, 0, s.Width, s.Height)) {
					t.Fatalf("%v: %s is outside the picture", devices, b.Number)
				}
				for _, other := range s.Boxes[:i] {
					if area(b).Overlaps(area(other)) {
						t.Fatalf("%v: %s covers %s", devices, b.Number, other.Number)
					}
				}
				for _, lower := range b.beneath {
					if honest && lower.Y <= b.Y {
						t.Fatalf("%v: %s is not below %s", devices, lower.Number, b.Number)
					}
				}
			}
		}
		if drawn != len(devices) {
			t.Fatalf("%v: %d were drawn", devices, drawn)
		}
	}
}

func TestACourseShowsEvenAShortLivedFinding(t *testing.T) {
	var c Course
	// Of three from yesterday, one ended then and one 30 minutes ago. Another came and went 10 minutes ago.
	c.Add(read.Cause{Opened: map[int64]uint64{86400: 3, 600: 1}, Resolved: map[int64]uint64{80000: 1, 1800: 1, 600: 1}}, time.Hour)
	for minutesAgo, want := range map[int]uint64{59: 2, 30: 2, 29: 1, 11: 1, 10: 2, 9: 1, 0: 1} {
		if got := c[read.Steps-1-minutesAgo]; got != want {
			t.Errorf("%d minutes ago: %d, want %d", minutesAgo, got, want)
		}
	}
}
