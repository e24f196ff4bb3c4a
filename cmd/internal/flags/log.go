// Package flags holds the flags that imaflow and imaflow-agent share.
package flags

import (
	"log/slog"
	"os"
)

// Log sets what is written to standard error.
type Log struct {
	LogLevel  string `default:"info" enum:"debug,info,warn,error" help:"Least level to log: ${enum}."`
	LogFormat string `default:"text" enum:"text,json" help:"Form of the log: ${enum}."`
}

// Logger returns a logger on standard error.
func (l *Log) Logger() *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(l.LogLevel)) // The enum admits only known levels.
	options := &slog.HandlerOptions{Level: level}
	if l.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}
