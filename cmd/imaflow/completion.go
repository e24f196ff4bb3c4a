package main

import "github.com/imaflow/imaflow/sink"

// Suggestions lets a shell complete the names of the questions.
func (*queryCommand) Suggestions() map[string]string {
	help := map[string]string{}
	for _, question := range sink.Questions() {
		help[question.Name] = question.Summary
	}
	return help
}
