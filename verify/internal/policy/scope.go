package policy

// ReadsEveryEvent reports whether Event needs more than targets, renames, losses and other names,
// which is all that the built-in rules look at.
func (j *Judge) ReadsEveryEvent() bool { return j.HasOwnRules() || j.learner != nil }
