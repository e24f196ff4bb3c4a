package verify

import (
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/imaflow/imaflow/verify/internal/appraise/boots"
	"github.com/imaflow/imaflow/verify/internal/appraise/devices"
	"github.com/imaflow/imaflow/verify/internal/appraise/files"
	"github.com/imaflow/imaflow/verify/internal/appraise/livestatus"
	"github.com/imaflow/imaflow/verify/internal/attest"
)

// lastRow keeps what it was last given.
type lastRow struct {
	unheeding
	row reflect.Value
}

func (l *lastRow) Event(r *Event)             { l.row = reflect.ValueOf(*r) }
func (l *lastRow) Measurement(r *Measurement) { l.row = reflect.ValueOf(*r) }
func (l *lastRow) Device(r *DeviceState)      { l.row = reflect.ValueOf(*r) }
func (l *lastRow) Watermark(r *Watermark)     { l.row = reflect.ValueOf(*r) }
func (l *lastRow) Anomaly(r *Anomaly)         { l.row = reflect.ValueOf(*r) }
func (l *lastRow) Finding(r *Finding)         { l.row = reflect.ValueOf(*r) }
func (l *lastRow) Boot(r *Boot)               { l.row = reflect.ValueOf(*r) }
func (l *lastRow) FileFailure(r *FileFailure) { l.row = reflect.ValueOf(*r) }
func (l *lastRow) LiveStatus(r *LiveStatus)   { l.row = reflect.ValueOf(*r) }

func TestPublicRowsHaveEveryFieldOfTheirTwins(t *testing.T) {
	last := new(lastRow)
	r := new(relay).to(last)
	checkTwin[devices.Event](t, last, r.Event)
	checkTwin[devices.DeviceState](t, last, r.Device)
	checkTwin[attest.Measurement](t, last, r.Measurement)
	checkTwin[attest.Watermark](t, last, r.Watermark)
	checkTwin[boots.Row](t, last, r.Boot)
	checkTwin[files.Failure](t, last, r.FileFailure)
	checkTwin[livestatus.Row](t, last, r.LiveStatus)
	checkTwin(t, last, r.Anomaly)
	checkTwin(t, last, r.Finding)
	checkTwin(t, last, func(s *attest.HostStatus) { last.row = reflect.ValueOf(statusOf(s)) })
	checkTwin(t, last, func(a *Anomaly) { last.row = reflect.ValueOf(a.forCore()) })
}

// checkTwin sets one field at a time, so that a swap of two shows too.
func checkTwin[Row any](t *testing.T, last *lastRow, give func(*Row)) {
	t.Helper()
	for i := range reflect.TypeFor[Row]().NumField() {
		var row Row
		fill(reflect.ValueOf(&row).Elem().Field(i))
		give(&row)
		if got, want := fmt.Sprint(last.row.Interface()), fmt.Sprint(row); got != want {
			t.Errorf("%T became %s, want %s", row, got, want)
		}
	}
}

func fill(v reflect.Value) {
	switch {
	case v.Type() == reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(time.Unix(1, 0)))
	case v.CanInt():
		v.SetInt(1)
	case v.CanUint():
		v.SetUint(1)
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.Kind() == reflect.String:
		v.SetString("x")
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
	case v.Kind() == reflect.Map:
		v.Set(reflect.ValueOf(map[string]string{"x": "y"}))
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i))
		}
	}
}
