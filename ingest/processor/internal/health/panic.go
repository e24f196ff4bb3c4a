package health

import (
	"fmt"
	"runtime/debug"
)

// PanicError is a panic that was caught.
type PanicError struct {
	Value string
	Stack []byte
}

func (e *PanicError) Error() string { return "panic: " + e.Value }

// Catch turns a panic into a *PanicError when it is deferred.
func Catch(err *error) {
	if value := recover(); value != nil {
		*err = &PanicError{fmt.Sprint(value), debug.Stack()}
	}
}
