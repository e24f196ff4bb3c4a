package verify

import "github.com/imaflow/imaflow/verify/internal/appraise/files"

// FileSummary is what the file rules made of one log.
type FileSummary = files.Summary

// FileFailure is a record that breaks a file rule.
type FileFailure = files.Failure

// FileObserver is an Observer that also takes the records that break file rules: for each rule and
// kind, the first 1,000 of a log. The argument is valid only during the call.
type FileObserver = files.Output
