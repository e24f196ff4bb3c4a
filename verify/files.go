package verify

import "github.com/imaflow/imaflow/verify/internal/appraise/files"

// FileSummary is what the file rules made of one log.
type FileSummary = files.Summary

// FileFailure is a record that breaks a file rule.
type FileFailure struct {
	Origin
	Record uint64
	PCR    uint32
	Rule   string
	// Kind is file_not_allowed or file_denied, and Reason is a word that says why.
	Kind, Reason            string
	Name, Algorithm, Digest []byte
	// Cleared is set when the record is given again because a changed rule passes it.
	Cleared bool
}

// FileObserver is an Observer that also takes the records that break file rules: for each rule and
// kind, the first 1,000 of a log. The argument is valid only during the call.
type FileObserver interface {
	FileFailure(*FileFailure)
}
